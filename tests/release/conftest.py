"""Takes the first release from the git history, so that its programs can be run against today's."""

import os
import subprocess
import sys

import pytest
from programs import ROOT

RELEASE = "1612638"
PACKAGES = "relaymarket", "relay_node", "user_node", "relay_game", "protocol"


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """The words that run the release's `relaymarket` command."""
    folder = tmp_path_factory.mktemp("release")
    try:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    except (FileNotFoundError, subprocess.CalledProcessError):
        why = f"needs git, and a history that reaches back to commit {RELEASE}"
        if os.environ.get("RELAYMARKET_NO_SKIPS"):
            pytest.fail(f"{why}, and RELAYMARKET_NO_SKIPS is set")
        pytest.skip(why)
    subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)

    # If today's packages were imported in place of the release's, every test here would pass and show nothing.
    python = ["env", "-u", "PYTHONDONTWRITEBYTECODE", f"PYTHONPATH={folder}", sys.executable]
    show_files = f"for name in {PACKAGES}: print(__import__(name).__file__)"
    files = subprocess.check_output([*python, "-c", show_files], cwd=folder.parent, text=True)
    assert files.splitlines() == [str(folder / name / "__init__.py") for name in PACKAGES]
    return [*python, "-m", "relaymarket"]


@pytest.fixture
def released_cli(released, tmp_path):
    """Runs a command of the release to its end in the test's own folder, and returns what it printed."""

    def run(*args):
        done = subprocess.run([*released, *map(str, args)], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-3000:]
        return done.stdout

    return run
