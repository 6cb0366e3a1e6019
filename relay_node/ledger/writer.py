"""Writes the ledger: one transaction a round, on disk before anyone is told."""

import json
import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from operator import attrgetter
from pathlib import Path

import msgspec

from protocol import posix
from protocol.errors import BadInput
from protocol.forks import kept_from_forks
from protocol.keys import SecretKey
from protocol.messages import Stamp
from relay_node.ledger import version1, version2, version3
from relay_node.ledger.guard import Guard
from relay_node.ledger.reader import ENTRY_COLUMNS, ROUND_COLUMNS, LedgerReader, announced, warn_of_missing_log
from relay_node.ledger.version1 import FIRST_SEAL, SEAL_PREFIX
from relay_node.records import Round, Start

_round_values = attrgetter(*version1.ROUND_FIELDS[:-1])  # The last, `absent`, is stored as JSON.
_entry_values = attrgetter(*version1.ENTRY_FIELDS, *version2.ENTRY_FIELDS)
_ADD_ROUND = (
    f"INSERT INTO rounds ({ROUND_COLUMNS}, missing, steps, seal, seal_signature) VALUES ({', '.join('?' * 17)})"
)
_ADD_ENTRY = f"INSERT INTO entries (round, {ENTRY_COLUMNS}, secret, carried) VALUES ({', '.join('?' * 14)})"
_CHECKPOINT_PAGES = 1000  # The log is moved into the database when it has about this many pages, as SQLite would.
_REMEMBERED_ENTRIES = 20_000  # without a file: about this many, and at least two rounds, for users who ask again


class Ledger(LedgerReader):
    """A relay's ledger. Without a path it lives in memory, and keeps only recent rounds."""

    def __init__(self, path: Path | None, key: SecretKey | None) -> None:
        self.path, self._key, self._forgets = path or Path(":memory:"), key, path is None
        self.last: Round | None = None
        self.seal = FIRST_SEAL
        self.version = 1
        self._guard: Guard | None = None
        self._logged_pages = 0
        with ExitStack() as stack, self._explained():
            if path:
                if path.is_dir():
                    raise BadInput(f"{path} is a folder. Give --ledger a file, such as {path / 'ledger.sqlite'}.")
                path.parent.mkdir(parents=True, exist_ok=True)
                warn_of_missing_log(path)
            self._db = sqlite3.connect(path.resolve() if path else ":memory:")
            stack.callback(self._db.close)
            if path:
                self._is_blank()  # before the lock, to leave nothing beside a file that is not ours
                self._lock(stack, path)
            if not path or self._is_blank():
                self._db.executescript(f"BEGIN; {version1.SCHEMA} COMMIT;")
            self._resume()
            for version, migration in (2, version2.MIGRATION), (3, version3.MIGRATION):
                if self.version < version:
                    self._db.executescript(f"BEGIN; {migration} COMMIT;")
                    self.version = version
            self._db.execute("PRAGMA journal_mode = WAL")  # readers never block a commit
            self._db.execute("PRAGMA synchronous = FULL")  # a commit outlasts a power cut
            self._db.execute("PRAGMA fullfsync = ON")  # On macOS, a plain fsync stops at the drive's cache.
            # The database file changes only when `_writing` says so, which lets the guard see any other change.
            self._db.execute("PRAGMA wal_autocheckpoint = 0")
            if path:
                self.last_number()  # A read makes SQLite open the log.
                self._guard = Guard(path.resolve(), self._db)
            self._stack = stack.pop_all()

    def _lock(self, stack: ExitStack, path: Path) -> None:
        # On a file of its own, since closing a second descriptor of the database would drop SQLite's locks.
        lock = stack.enter_context(Path(f"{path.resolve()}.lock").open("a"))  # noqa: SIM115
        try:
            posix.lock(lock)
        except BlockingIOError:
            raise BadInput(f"another relay is using the ledger {path}. Stop it, or name another file.") from None
        stack.enter_context(kept_from_forks(lambda: [lock.fileno()]))

    def _resume(self) -> None:
        if sealed := self.read(self.last_number()):
            self.last, self.seal, signature = sealed
            if not (self._key.verify(SEAL_PREFIX + self.seal, signature) if self._key else not signature):
                was = "with other keys" if signature and self._key else "with keys" if signature else "without keys"
                raise BadInput(f"{self.path} was written {was}. Start the relay as before, or on a new ledger.")

    def start(self) -> Start:
        """Count a start of the relay. It is stored first, so that no two books ever share a stamp."""
        earlier = self._select("SELECT restart + 1, run FROM starts ORDER BY restart DESC LIMIT 1")
        restart, run = earlier[0] if earlier else (0, secrets.token_hex(16))
        # It goes into the database at once, so that the run and its stamps outlast the loss of the log.
        with self._writing(pages=_CHECKPOINT_PAGES):
            self._db.execute("INSERT INTO starts VALUES (?, ?)", (restart, run))
        latest_book = self._select("SELECT name FROM entries WHERE round = (SELECT max(round) FROM entries)")
        return Start(
            stamp=Stamp(str(run), int(restart), self.last.round if self.last else 0),
            seal=self.seal,
            previous_price=announced(self.last) if self.last else None,
            returning={name for (name,) in latest_book},
        )

    def commit(self, record: Round) -> bytes:
        """Returns the round's seal."""
        seal = version3.seal(record, self.seal)
        signature = self._key.sign(SEAL_PREFIX + seal) if self._key else b""
        names = json.dumps(record.absent), json.dumps(record.missing)
        steps = msgspec.json.encode(record.steps).decode()
        with self._writing(pages=4 + len(record.users) // 10):
            self._db.execute(_ADD_ROUND, (*_round_values(record), *names, steps, seal, signature))
            self._db.executemany(_ADD_ENTRY, [(record.round, *_entry_values(entry)) for entry in record.users])
            if self._forgets:
                oldest = record.round - max(2, _REMEMBERED_ENTRIES // (len(record.users) + 1))
                self._db.execute("DELETE FROM rounds WHERE round <= ?", (oldest,))
                self._db.execute("DELETE FROM entries WHERE round <= ?", (oldest,))
        self.last = record
        self.seal = seal
        return seal

    def note_carried(self, record: Round) -> None:
        if carried := [(record.round, entry.name) for entry in record.users if entry.carried]:
            with self._writing(pages=1 + len(carried) // 10):
                self._db.executemany("UPDATE entries SET carried = 1 WHERE round = ? AND name = ?", carried)

    def check_in_place(self) -> None:
        """Raises BadInput, after saving what it can, if the ledger has been deleted, replaced or overwritten."""
        if self._guard:
            self._guard.check()

    @contextmanager
    def _writing(self, pages: int) -> Iterator[None]:
        """One transaction. When it returns, the change is on disk, in the file that bears the ledger's name."""
        self.check_in_place()
        try:
            with self._explained(), self._db:
                yield
        finally:
            if self._guard:
                self._guard.check(just_written=True)
        self._logged_pages += pages
        if self._guard and self._logged_pages >= _CHECKPOINT_PAGES:
            self._logged_pages = 0
            with suppress(sqlite3.Error):  # The rounds are safe in the log, and a full disk shows at the next commit.
                self._db.execute("PRAGMA wal_checkpoint(PASSIVE)")
            self._guard.database.note()

    def __exit__(self, *_: object) -> None:
        guard, self._guard = self._guard, None
        with ExitStack() as stack:
            if guard:
                stack.callback(guard.close)
            stack.push(self._stack)
            if guard and not guard.tripped:
                guard.check()
                # This leaves one file, which can be copied. With a reader present or the disk full, the log stays.
                with suppress(sqlite3.Error):
                    self._db.execute("PRAGMA busy_timeout = 100")
                    self._db.execute("PRAGMA journal_mode = DELETE")
