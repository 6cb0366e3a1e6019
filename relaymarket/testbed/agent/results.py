"""Sends what a run has left on a host. The files go straight into the connection, so the disk may be full."""

import json
import os
import zlib
from base64 import b64encode
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO

from relaymarket.testbed.agent import ledger
from relaymarket.testbed.agent.folder import (
    AS_SENT,
    CHANNELS,
    LEDGER,
    PROGRAMS,
    RECEIPTS,
    RELAYS,
    ledgers,
    read_plan,
    stamp,
)
from relaymarket.testbed.agent.processes import SUPERVISOR_LOG
from relaymarket.testbed.agent.replies import CHUNK, Problem, reply

WRITE_AHEAD_LOG, JOURNAL = "-wal", "-journal"  # These follow the name of the database.
LOG_HEADER_SIZE = 32
LABS_OWN = (
    f"{CHANNELS}/**/*",
    f"{PROGRAMS}/**/*",
    f"{LEDGER}/**/*",  # A lab's own relay may make a folder of its ledger.
    f"{LEDGER.stem}.rescued*",  # A node writes these when someone deletes or replaces its file.
    f"{RECEIPTS}/*.rescued*",
    f"{RELAYS}/*/{LEDGER.stem}.rescued*",
)


def _records() -> list[Path]:
    """The nodes' receipts and logs, which only ever grow."""
    nodes = read_plan()["nodes"]
    paths = [Path(node[kind]) for node in nodes for kind in ("receipts", "output", "log") if kind in node]
    paths += RELAYS.glob(f"*/{RECEIPTS}/*.jsonl")
    return [path for path in paths if path.is_file()]


def _labs_own() -> dict[str, int]:
    """The stamp of each file that the lab or its programs have written or changed here, such as measurements."""
    as_sent = json.loads(AS_SENT.read_bytes()) if AS_SENT.exists() else {}
    stamps = {}
    for pattern in LABS_OWN:
        for path in Path().glob(pattern):
            with suppress(OSError):
                # A folder that we cannot look into may hold results, so it counts as one that cannot be read.
                is_result = path.is_file() or (path.is_dir() and not os.access(path, os.R_OK | os.X_OK))
                if is_result and "__pycache__" not in path.parts and stamp(path) != as_sent.get(str(path)):
                    stamps[str(path)] = stamp(path)
    return stamps


def _is_bare_header(path: Path) -> bool:
    """A user writes the first line of its receipts when it starts, before there is anything to keep."""
    with suppress(OSError), path.open("rb") as file:
        return path.parent.name == RECEIPTS.name and bool(file.readline()) and not file.read(1)
    return False


def extent() -> dict[str, int]:
    """A number for each result, which changes when the result does. Our ledger's is its last round."""
    return _extent_of_files() | _extent_of_ledgers()


def _extent_of_files() -> dict[str, int]:
    numbers = {str(path): path.stat().st_size for path in _records() if not _is_bare_header(path)}
    if AS_SENT.exists():  # The first release did not note what it had sent.
        numbers |= _labs_own()
    return {name: number for name, number in numbers.items() if number}


def _extent_of_ledgers() -> dict[str, int]:
    numbers = {}
    for path in filter(Path.is_file, ledgers().values()):
        rounds = ledger.last_round(path)
        numbers[str(path)] = path.stat().st_size and stamp(path) if rounds is None else rounds
    return {name: number for name, number in numbers.items() if number}


def send_results() -> dict[str, int]:
    """Sends all but the ledgers while the nodes may be writing, and returns an extent that the copies reach."""
    reached = _extent_of_files()
    for path in *_records(), *map(Path, _labs_own()), *map(Path, read_plan()["public_keys"]), SUPERVISOR_LOG:
        try:
            with suppress(FileNotFoundError), path.open("rb") as file:
                _send(path, file)
        except OSError as error:
            reached.pop(str(path), None)
            reply(piece={"name": str(path), "unreadable": error.strerror})
    return reached


def send_ledgers() -> dict[str, int]:
    reached = _extent_of_ledgers()
    for path in filter(Path.is_file, ledgers().values()):
        _send_ledger(path)
    return reached


def _send(path: Path, file: BinaryIO | None) -> None:
    reply(piece={"name": str(path), "data": None})
    left = os.fstat(file.fileno()).st_size if file else 0
    while file and left and (chunk := file.read(min(CHUNK, left))):
        left -= len(chunk)
        reply(piece={"name": str(path), "data": b64encode(zlib.compress(chunk, 1)).decode()})


def _send_ledger(path: Path) -> None:
    """Sends the database and then its write-ahead log, which the controller joins.

    A page of the database that changes meanwhile is also in the log, unless SQLite has begun the log again, which
    changes the log's header. Our read transaction keeps that from happening more than once.
    """
    # Closing any descriptor of the database would drop SQLite's locks, so ours outlasts the transaction.
    with path.open("rb") as database, ledger.reading(path):
        for _ in range(5):
            before = _generation(path)
            database.seek(0)
            _send(path, database)
            for beside in Path(f"{path}{WRITE_AHEAD_LOG}"), Path(f"{path}{JOURNAL}"):
                with ExitStack() as stack:
                    _send(beside, stack.enter_context(beside.open("rb")) if beside.exists() else None)
            if _generation(path) == before:
                return
    raise Problem("its ledger keeps changing while it is copied. Stop the run first, with `testbed down --out DIR`.")


def _generation(path: Path) -> bytes | int:
    try:
        with Path(f"{path}{WRITE_AHEAD_LOG}").open("rb") as log:
            return log.read(LOG_HEADER_SIZE)
    except FileNotFoundError:
        return stamp(path)
