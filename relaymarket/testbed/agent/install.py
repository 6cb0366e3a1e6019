"""Fills a deployment's folder, and removes it again."""

import json
import os
import shlex
import shutil
import sys
import zipfile
from base64 import b64decode
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL
from tempfile import TemporaryFile

from relaymarket.launch.process import Process, end_of_log
from relaymarket.testbed.agent.folder import (
    AS_SENT,
    BIN,
    CHANNELS,
    INCOMING,
    LIBRARY,
    LOCKS,
    LOGS,
    NOTES,
    PLAN,
    PROGRAMS,
    PYTHON,
    RECEIPTS,
    node_environment,
    read_plan,
    stamp,
    write_whole,
)
from relaymarket.testbed.agent.libraries import link_libraries, remove_libraries
from relaymarket.testbed.agent.processes import stop
from relaymarket.testbed.agent.replies import Problem, show_progress, wait_until

BUNDLE = "bundle.zip"
TRIAL = "import nacl.signing, relaymarket.testbed.launch, zmq"
TRIAL_PATIENCE = 180.0  # This is in seconds. A small board takes long over its first imports.


def prepare(folder: Path, keep: bool) -> None:
    """Makes the folder ready to receive files. With `keep`, it holds an earlier part of this run."""
    if not keep:
        remove(folder, libraries=False)
    elif folder.is_dir():
        stop()
    shutil.rmtree(folder / INCOMING, ignore_errors=True)
    (folder / INCOMING).mkdir(parents=True)


def receive(name: str, data: str) -> None:
    with (INCOMING / name).open("ab") as file:
        file.write(b64decode(data))


def install(folder: Path, libraries: list[str]) -> None:
    for path in LOGS, RECEIPTS, LOCKS, NOTES, BIN:
        path.mkdir(exist_ok=True)
    link_libraries(folder, libraries)
    _write_commands()
    _try_libraries()
    with zipfile.ZipFile(INCOMING / BUNDLE) as bundle:
        _unpack(bundle)
        write_whole(PLAN, bundle.read(str(PLAN)))
    shutil.rmtree(INCOMING)


def _write_commands() -> None:
    """Makes `python`, `python3` and `relaymarket` commands that find our libraries from any shell on this host."""
    PYTHON.unlink(missing_ok=True)
    PYTHON.symlink_to(sys.executable)
    search_path = f"PYTHONPATH={shlex.quote(str(LIBRARY.absolute()))}${{PYTHONPATH:+:$PYTHONPATH}}"
    for name, arguments in ("python", ""), ("python3", ""), ("relaymarket", "-m relaymarket "):
        (BIN / name).write_text(f'#!/bin/sh\n{search_path} exec {shlex.quote(sys.executable)} {arguments}"$@"\n')
        (BIN / name).chmod(0o700)


def _try_libraries() -> None:
    with TemporaryFile(dir=INCOMING) as output:
        trial = Process(
            [sys.executable, "-c", TRIAL], env=node_environment(), stdin=DEVNULL, stdout=output, stderr=output
        )
        wait_until(lambda: trial.poll() is not None, TRIAL_PATIENCE)
        trial.close()
        if trial.returncode:
            said = end_of_log(output).splitlines() or [f"exit status {trial.returncode}"]
            raise Problem(f"the libraries do not load under {sys.executable}: {said[-1]}")


def _unpack(bundle: zipfile.ZipFile) -> None:
    """When a run is resumed, its channel files and its programs' files stay, since the lab may have written to them."""
    as_sent = json.loads(AS_SENT.read_bytes()) if AS_SENT.exists() else {}
    for number, member in enumerate(bundle.infolist()):
        path = Path(member.filename)
        is_the_labs = path.parts[0] in (CHANNELS.name, PROGRAMS.name)
        if path == PLAN or (is_the_labs and os.path.lexists(path)):
            continue
        unpacked = Path(bundle.extract(member, INCOMING))
        if member.external_attr >> 16 & 0o100:
            unpacked.chmod(0o700)
        path.parent.mkdir(parents=True, exist_ok=True)
        unpacked.replace(path)
        if is_the_labs:
            as_sent[str(path)] = stamp(path)
        if number % 50 == 0:
            show_progress()
    write_whole(AS_SENT, json.dumps(as_sent).encode())


def forget_secrets() -> None:
    shutil.rmtree(INCOMING, ignore_errors=True)  # An interrupted installation leaves its bundle there.
    for path in read_plan().get("secrets", []):
        Path(path).unlink(missing_ok=True)


def _open_up(folder: Path) -> None:
    """A lab's program may have made folders that are read-only, and nothing in those could be deleted."""
    with suppress(OSError):
        folder.chmod(0o700)
        for child in folder.iterdir():
            if not child.is_symlink() and child.is_dir():
                _open_up(child)


def remove(folder: Path, libraries: bool) -> None:
    if folder.is_dir():
        stop()
        _open_up(folder)
        shutil.rmtree(folder)
    if libraries:
        remove_libraries(folder)
    with suppress(OSError):  # The libraries or other deployments may be there.
        folder.parent.rmdir()
