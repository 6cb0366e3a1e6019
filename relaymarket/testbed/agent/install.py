"""Unpacks a deployment, without pip, and removes it again."""

import io
import os
import re
import shutil
import subprocess
import sys
import zipfile
from contextlib import suppress
from pathlib import Path

from relaymarket.testbed.agent.folder import (
    BUNDLE,
    LIBRARY,
    LOCKS,
    LOGS,
    NODE_ENVIRONMENT,
    PLAN,
    PYTHON,
    RECEIPTS,
    Problem,
    read_plan,
)


def prepare(folder: Path) -> None:
    """Makes the folder, and the link through which Ansible and the nodes find Python."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / PYTHON).unlink(missing_ok=True)
    (folder / PYTHON).symlink_to(sys.executable)


def install(programs: list[str]) -> None:
    shutil.rmtree(LIBRARY, ignore_errors=True)
    for folder in LOGS, RECEIPTS, LOCKS:
        folder.mkdir(exist_ok=True)
    with zipfile.ZipFile(BUNDLE) as bundle:
        for name in bundle.namelist():
            if name.endswith(".whl"):
                _unpack(zipfile.ZipFile(io.BytesIO(bundle.read(name))))
            elif name != str(PLAN):
                bundle.extract(name)
        plan = bundle.read(str(PLAN))
    BUNDLE.unlink()
    for program in programs:
        trial = subprocess.run(
            [f"./{PYTHON}", "-m", program, "--help"], env={**os.environ, **NODE_ENVIRONMENT}, capture_output=True
        )
        if trial.returncode:
            said = trial.stderr.decode(errors="replace").strip().splitlines() or [f"exit status {trial.returncode}"]
            raise Problem(f"{program} does not run under {sys.executable}: {said[-1]}")
    draft = PLAN.with_suffix(".draft")
    draft.write_bytes(plan)
    draft.replace(PLAN)


def _unpack(wheel: zipfile.ZipFile) -> None:
    for member in wheel.infolist():
        member.filename = re.sub(r"^[^/]+\.data/(purelib|platlib)/", "", member.filename)
        if member.filename:
            wheel.extract(member, LIBRARY)


def forget_secrets() -> None:
    for path in read_plan().get("secrets", []):
        Path(path).unlink(missing_ok=True)


def remove(folder: Path) -> None:
    if folder.exists():
        shutil.rmtree(folder)
    with suppress(OSError):  # other deployments may be there
        folder.parent.rmdir()
