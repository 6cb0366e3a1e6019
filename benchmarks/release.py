"""A release, taken from the git history, for timing beside today's code."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

FIRST, SECOND = "1612638", "be2c2ae"
ROOT = Path(__file__).resolve().parent.parent


@contextmanager
def released_python(release: str = FIRST) -> Iterator[list[str] | None]:
    """The words that start a Python with the release's packages, or None where there is no history.

    Run it outside the repository, since Python looks in the current folder first.
    """
    try:
        archive = subprocess.run(["git", "archive", release], cwd=ROOT, capture_output=True, check=True)
    except FileNotFoundError, subprocess.CalledProcessError:
        print(f"Skipped: this needs git, and a history that reaches back to commit {release}.")
        yield None
        return
    with TemporaryDirectory() as folder:
        subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        yield ["env", f"PYTHONPATH={folder}", sys.executable]
