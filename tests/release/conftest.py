"""Takes the releases from the git history, so that their programs can be run against today's."""

import os
import subprocess
import sys

import pytest
from programs import ROOT

FIRST, SECOND = "1612638", "be2c2ae"
PACKAGES = "relaymarket", "relay_node", "user_node", "relay_game", "protocol"


@pytest.fixture(params=[FIRST, SECOND])
def release(request):
    """The release's commit. A test runs once for each, unless it gives this argument values of its own."""
    return request.param


@pytest.fixture
def released_source(release, tmp_path_factory):
    """The folder with the release's files, which the tests of one process share."""
    folder = tmp_path_factory.getbasetemp() / f"release-{release}"
    if folder.exists():
        return folder
    try:
        archive = subprocess.run(["git", "archive", release], cwd=ROOT, capture_output=True, check=True)
    except FileNotFoundError, subprocess.CalledProcessError:
        why = f"needs git, and a history that reaches back to commit {release}"
        if os.environ.get("RELAYMARKET_NO_SKIPS"):
            pytest.fail(f"{why}, and RELAYMARKET_NO_SKIPS is set")
        pytest.skip(why)
    unpacked = tmp_path_factory.mktemp("unpacked")
    subprocess.run(["tar", "x"], input=archive.stdout, cwd=unpacked, check=True)

    # If today's packages were imported in place of the release's, every test here would pass and show nothing.
    show_files = f"for name in {PACKAGES}: print(__import__(name).__file__)"
    files = subprocess.check_output([*python_of(unpacked), "-c", show_files], cwd=folder.parent, text=True)
    assert files.splitlines() == [str(unpacked / name / "__init__.py") for name in PACKAGES]
    return unpacked.rename(folder)


def python_of(source):
    """The words that start a Python which imports the packages in this folder."""
    return ["env", "-u", "PYTHONDONTWRITEBYTECODE", f"PYTHONPATH={source}", sys.executable]


@pytest.fixture
def released(released_source):
    """The words that run the release's `relaymarket` command."""
    return [*python_of(released_source), "-m", "relaymarket"]


@pytest.fixture
def released_cli(released, tmp_path):
    """Runs a command of the release to its end in the test's own folder, and returns what it printed."""

    def run(*args):
        done = subprocess.run([*released, *map(str, args)], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-3000:]
        return done.stdout

    return run
