"""Copies a ledger into one whole file, also while its relay writes it."""

import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from protocol.errors import BadInput
from relay_node.ledger.reader import LedgerReader
from relaymarket.results.folder import RunFolder


def copy_ledger(ledger: LedgerReader, place: Path) -> Path:
    """Returns the path of the copy, which is `place`, or the ledger's usual name in it if that is a folder."""
    path = RunFolder(place).ledger if place.is_dir() else place
    # SQLite would apply a log that an earlier ledger of this name left behind to the copy.
    for taken in path, Path(f"{path}-wal"), Path(f"{path}-journal"):
        if taken.exists():
            raise BadInput(f"{taken} exists, and is left as it is. Give --copy a new file.")
    path.parent.mkdir(parents=True, exist_ok=True)

    # The copy gets its name last, so that a failure never leaves half a ledger under it.
    with TemporaryDirectory(prefix=".copying-", dir=path.parent) as scratch:
        unfinished = Path(scratch, path.name)
        try:
            with closing(sqlite3.connect(unfinished)) as copy:
                ledger.copy_into(copy)
                copy.execute("PRAGMA journal_mode = DELETE")
        except sqlite3.Error as error:
            raise BadInput(f"cannot copy {ledger.path} to {path}: {error}. Check that the disk has room.") from None
        unfinished.rename(path)
    return path
