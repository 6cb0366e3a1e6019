"""Reads a ledger, also while its relay writes it. docs/files.md has the format."""

import logging
import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import msgspec

from protocol.errors import BadInput
from protocol.limits import MAX_COUNT
from protocol.messages import Price, Report
from relay_node.ledger import version2, version3
from relay_node.ledger.version1 import APPLICATION_ID, ENTRY_FIELDS, ROUND_FIELDS
from relay_node.records import Entry, Round

log = logging.getLogger("relaymarket.ledger")

FORMAT_VERSION = 3
ENTRY_COLUMNS = ", ".join(f'"{name}"' for name in ENTRY_FIELDS)
ROUND_COLUMNS = ", ".join(f'"{name}"' for name in ROUND_FIELDS)

_decode_report = msgspec.msgpack.Decoder(Report).decode


class Sealed(NamedTuple):
    record: Round
    seal: bytes
    signature: bytes


class CorruptRound(BadInput):
    """A round holds a value that no relay writes."""


def announced(record: Round) -> Price:
    """Raises CorruptRound."""
    try:
        return msgspec.msgpack.decode(record.announcement, type=Price)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise CorruptRound(f"the PRICE of round {record.round} in the ledger is garbled ({error}).") from None


def _add_values(entry: Entry) -> None:
    """d and the weight have no columns, since the sealed report holds them. A garbled one is for the audit to find."""
    with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
        report = _decode_report(entry.report)
        entry.d = report.d
        entry.weight = report.weight


def warn_of_missing_log(path: Path) -> None:
    """A relay that ends well leaves one whole file. Any other ledger says in its header that it has a log."""
    write_ahead_log = Path(f"{path.resolve()}-wal")
    with suppress(OSError):
        if write_ahead_log.exists() and write_ahead_log.stat().st_size:
            return
        with path.open("rb") as file:
            header = file.read(20)
        if header.startswith(b"SQLite") and header[18:] == b"\2\2":
            log.warning(
                "%s is of a relay that was running or was killed, and its %s is missing or empty. "
                "Unless SQLite itself made this copy, the latest rounds are in that file.",
                *(path, write_ahead_log.name),
            )


def _open_to_read(path: Path) -> sqlite3.Connection:
    """SQLite reads a write-ahead log through an index beside it, which cannot be made in a read-only folder."""
    # On Windows a network path, such as one into WSL, gives a URI with a host, which SQLite wants inside the path.
    address = re.sub("^file://(?!/)", "file:////", path.as_uri()) + "?mode=ro"
    if Path(f"{path}-shm").exists() or os.access(path.parent, os.W_OK):
        return sqlite3.connect(address, uri=True)
    # A running relay would have made the index, so this is a copy, which needs no locks.
    if not Path(f"{path}-wal").exists():
        return sqlite3.connect(f"{address}&immutable=1", uri=True)
    db = sqlite3.connect(f"{address}&vfs=unix-none", uri=True)
    db.execute("PRAGMA locking_mode = EXCLUSIVE")  # This keeps the index in memory.
    return db


class LedgerReader:
    """Each query is short, so that a slow reader never holds the relay's journal open."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.version = 1
        if not path.is_file():
            raise BadInput(f"there is no ledger at {path}. Name the file that the relay was given as --ledger.")
        warn_of_missing_log(path)
        with self._explained():
            self._db = _open_to_read(path.resolve())
        try:
            if self._is_blank():
                raise BadInput(f"{path} is empty, not a ledger. Name a file that a relay has written.")
        except BadInput:
            self._db.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            if "not a database" in str(error):
                raise self._foreign() from None
            if "malformed" in str(error) or "no such" in str(error):
                raise self._damaged() from None
            raise BadInput(
                f"cannot use the ledger {self.path}: {error}. The rounds in it are kept; check that the disk has room "
                "and that the file and its folder may be written, then start again."
            ) from None

    def _damaged(self) -> BadInput:
        return BadInput(f"{self.path} is cut off or damaged. Restore it from a copy.")

    def _foreign(self) -> BadInput:
        return BadInput(f"{self.path} is not a relaymarket ledger, and is left as it is. Name another file.")

    def _select(self, query: str, *values: object) -> list[Any]:
        with self._explained():
            return self._db.execute(query, values).fetchall()

    def _is_blank(self) -> bool:
        """Whether there is no database yet. Raises BadInput for anything but that or a ledger that we can read."""
        self._db.text_factory = lambda data: data.decode(errors="replace")
        [(application,)], [(version,)] = self._select("PRAGMA application_id"), self._select("PRAGMA user_version")
        # SQLite takes a file of one byte for an empty one.
        if not (application or version or self._select("SELECT 1 FROM sqlite_master") or self.path.stat().st_size == 1):
            return True
        if version > FORMAT_VERSION and application == APPLICATION_ID:
            raise BadInput(f"{self.path} is a ledger of the newer format version {version}. Upgrade relaymarket.")
        if application != APPLICATION_ID or version < 1:
            raise self._foreign()
        # SQLite fills a page that is cut short with zeros, and says nothing.
        if self.path.stat().st_size % self._select("PRAGMA page_size")[0][0]:
            raise self._damaged()
        self.version = version
        return False

    def starts(self) -> list[tuple[int, str]]:
        """The restart count and the run of each start of the relay."""
        return self._select("SELECT restart, run FROM starts ORDER BY restart")

    def check_whole(self) -> None:
        if self._select("PRAGMA quick_check(1)") != [("ok",)]:
            raise self._damaged()

    def copy_into(self, other: sqlite3.Connection) -> None:
        """Copy the ledger as it stands. It takes one step, since a copy in several starts over at each commit."""
        self._db.backup(other, pages=-1)

    def is_signed(self) -> bool:
        return bool(self._select("SELECT 1 FROM (SELECT signature FROM rounds LIMIT 1) WHERE length(signature)"))

    def numbers(self, after: int = 0, last: int = MAX_COUNT) -> Iterator[int]:
        query = "SELECT round FROM rounds WHERE round > ? AND round <= ? ORDER BY round LIMIT 100"
        while page := self._select(query, after, last):
            yield from (number for (number,) in page)
            (after,) = page[-1]

    def last_number(self) -> int:
        return int(self._select("SELECT coalesce(max(round), 0) FROM rounds")[0][0])

    def orphaned_numbers(self) -> list[int]:
        """Some of the rounds that have entries but no record, which only an edit brings about."""
        query = "SELECT DISTINCT round FROM entries WHERE round NOT IN (SELECT round FROM rounds) LIMIT 100"
        return [number for (number,) in self._select(query)]

    def read(self, number: int, name: str | None = None) -> Sealed | None:
        """A round with all its users, or only the one named. Raises CorruptRound."""
        if self.version < FORMAT_VERSION:
            # A relay may have migrated the ledger since it was opened.
            [(self.version,)] = self._select("PRAGMA user_version")
        more_of_round, more_of_entry = version2.DEFAULTS if self.version == 1 else version2.COLUMNS
        steps = version3.DEFAULT if self.version < 3 else version3.COLUMN
        query = f"SELECT {ROUND_COLUMNS}, {more_of_round}, {steps}, seal, seal_signature FROM rounds WHERE round = ?"
        found = self._select(query, number)
        if not found:
            return None
        *fields, absent, missing, steps, seal, signature = found[0]
        query = f"SELECT {ENTRY_COLUMNS}, {more_of_entry} FROM entries WHERE round = ?"
        if name is None:
            users = self._select(f"{query} ORDER BY name", number)
        else:
            users = self._select(f"{query} AND name = ?", number, name)
        # SQLite stores `carried`, the last column, as 0 or 1.
        users = [(*user[:-1], bool(user[-1])) if user[-1] in (0, 1) else user for user in users]
        try:
            record = [
                *fields,
                msgspec.json.decode(absent),
                users,
                msgspec.json.decode(missing),
                msgspec.json.decode(steps),
            ]
            sealed = msgspec.convert((record, seal, signature), Sealed, builtin_types=(bytes,))
        except (msgspec.DecodeError, TypeError, UnicodeError, RecursionError) as error:
            raise CorruptRound(f"round {number} in {self.path} is garbled ({error}).") from None
        for entry in sealed.record.users:
            _add_values(entry)
        return sealed

    def rounds(self, after: int = 0, last: int = MAX_COUNT) -> Iterator[Round]:
        return (sealed.record for number in self.numbers(after, last) if (sealed := self.read(number)))
