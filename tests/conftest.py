import os
import shutil
import subprocess
import sys
from contextlib import suppress
from importlib.util import find_spec

import pytest
from hypothesis import settings
from programs import RELAYMARKET, SHARED, Program

pytest_plugins = ["browser"]

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle threads would spin in each of hundreds of processes
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    """`@pytest.mark.needs("root", "shared", "node")`: root, the measured data, PettingZoo, or any program on PATH."""
    for thing in (thing for mark in item.iter_markers("needs") for thing in mark.args):
        if thing == "shared":
            if not (SHARED / "data").is_dir():
                pytest.skip("needs the measured traces, which are other people's and are not in this repository")
        elif thing == "pettingzoo":
            if sys.version_info >= (3, 15) and not find_spec(thing):
                pytest.skip("needs PettingZoo, which has no release for this Python")
        elif not (os.geteuid() == 0 if thing == "root" else shutil.which(thing)):
            if os.environ.get("RELAYMARKET_NO_SKIPS"):
                pytest.fail(f"needs {thing}, and RELAYMARKET_NO_SKIPS is set")
            pytest.skip(f"needs {thing}")


@pytest.fixture
def cli(tmp_path, request):
    """Runs `relaymarket ARGS` to its end in the test's own folder, and checks its exit status."""
    own_limit = request.node.get_closest_marker("timeout")
    timeout = 0.8 * own_limit.args[0] if own_limit else 240

    def run(*args, status=0, **options):
        options = {"cwd": tmp_path, "timeout": timeout, **options}
        done = subprocess.run([*RELAYMARKET, *map(str, args)], capture_output=True, text=True, **options)
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stdout[-3000:] + done.stderr[-3000:]
        return done

    return run


class Nodes:
    """Starts programs in the background, in one folder. They print JSON Lines."""

    def __init__(self, folder):
        self.folder, self.started = folder, []

    def start(self, *command, **options):
        self.started.append(Program(command, cwd=self.folder, **options))
        return self.started[-1]

    def relay(self, *flags, bind="tcp://127.0.0.1:0", interval=0.02, program=RELAYMARKET):
        return self.start(*program, "relay", "--json", "--power", 10, "--bind", bind, "--interval", interval, *flags)

    def user(self, address, name, *flags, channel=("--a", 9, "--b", 0.7), program=RELAYMARKET):
        return self.start(*program, "user", "--json", "--connect", address, "--name", name, *channel, *flags)


@pytest.fixture
def nodes(tmp_path):
    nodes = Nodes(tmp_path)
    yield nodes
    for program in nodes.started:
        program.kill()
        program.wait()
        with suppress(BrokenPipeError):
            program.stdin.close()
