"""What `demo` and `testbed` share to run a lab's own programs."""

import json
import os
import select
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from programs import PATIENCE

from protocol.errors import BadInput
from relaymarket.launch.programs import copy_files, files_of, launch_of
from relaymarket.launch.running_node import RunningNode
from relaymarket.scenario import Program

SHOW = "import json, os, sys; print(json.dumps([sys.argv[1:], dict(os.environ), os.getcwd()]))"
# It starts a child that ignores SIGTERM. Both hold the standard output open for as long as they live.
PARENT = ("sh", "-c", "(trap '' TERM; echo ready; exec sleep 600) & wait")


def is_closed_soon(pipe):
    return bool(select.select([pipe], [], [], PATIENCE)[0]) and pipe.read() == b""


def test_a_name_reaches_the_program_as_it_is(tmp_path, monkeypatch):
    monkeypatch.setenv("RELAYMARKET_ROUNDS", "7")
    name = "$(touch made); {a} '\" *"
    program = Program(command=("python", "-c", SHOW, "{name}", "--b={b}", "{keys}"))
    launch = launch_of(program, {"name": name, "b": 0.5, "keys": None}, sys.executable, tmp_path)
    with (tmp_path / "output").open("w") as output, closing(RunningNode(launch, output, output)) as running:
        assert running.node.wait(PATIENCE) == 0
    words, environment, folder = json.loads((tmp_path / "output").read_text())
    assert (words, folder) == ([name, "--b=0.5", ""], str(tmp_path))
    ours = {variable: value for variable, value in environment.items() if variable.startswith("RELAYMARKET_")}
    assert ours == {"RELAYMARKET_NAME": name, "RELAYMARKET_B": "0.5"}


def test_closing_ends_the_children_of_the_node_and_of_what_runs_beside_it(tmp_path):
    reading, writing = os.pipe()
    launch = launch_of(Program(command=PARENT, beside=(PARENT,)), {}, sys.executable, tmp_path)
    with os.fdopen(reading, "rb") as pipe:
        with os.fdopen(writing, "wb") as output, closing(RunningNode(launch, output, output)):
            assert [pipe.readline(), pipe.readline()] == [b"ready\n"] * 2
        assert is_closed_soon(pipe)


def test_nothing_outlives_a_caller_that_is_killed():
    caller = (
        "import sys; from relaymarket.launch.running_node import Launch, RunningNode\n"
        f"node = RunningNode(Launch({list(PARENT)}, [], {{}}, '.'), sys.stdout, sys.stdout)\n"
        "import os; os.write(1, b'ready\\n'); input()"
    )
    with subprocess.Popen([sys.executable, "-c", caller], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert [process.stdout.readline(), process.stdout.readline()] == [b"ready\n"] * 2
        process.send_signal(signal.SIGKILL)
        assert is_closed_soon(process.stdout)


def test_a_missing_program_is_named(tmp_path):
    launch = launch_of(Program(command=("node user.mjs",)), {}, sys.executable, tmp_path)
    with pytest.raises(BadInput, match=r"cannot run 'node user\.mjs'.*own quotes"):
        RunningNode(launch, sys.stderr, sys.stderr)


def test_files_keep_their_paths_unless_they_lie_outside(tmp_path):
    for name in "lab/tools/measure.sh", "lab/tools/__pycache__/old.pyc", "lab/bin/node.py", "shared/data/walk.csv":
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(name)
    (tmp_path / "lab/tools/measure.sh").chmod(0o755)
    (tmp_path / "lab/tools/loop").symlink_to(".")
    program = Program(command=("python", "node.py"), files=("tools", "bin/node.py", "../shared/data"))
    sources = files_of(program, tmp_path / "lab")
    assert set(sources) == {Path("tools/measure.sh"), Path("node.py"), Path("data/walk.csv")}
    copy_files(sources, tmp_path / "copy")
    assert os.access(tmp_path / "copy/tools/measure.sh", os.X_OK)
    with pytest.raises(BadInput, match=r"there is no .*lab/gone\.py"):
        files_of(Program(files=("gone.py",)), tmp_path / "lab")
