"""Notices when a running relay's ledger is deleted, replaced or overwritten, and saves what can still be reached."""

import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from protocol.errors import BadInput
from relay_node.ledger.watched_file import WatchedFile, new_rescue_file


class Guard:
    """Close it after the database: closing any descriptor of a file drops the process's SQLite locks on that file."""

    def __init__(self, path: Path, db: sqlite3.Connection) -> None:
        self.tripped = False
        self._db = db
        # The first pages of the database hold its run, and the first bytes of the log a random number.
        self.database = WatchedFile(path, head_size=16 * 1024)
        self.log = WatchedFile(Path(f"{path}-wal"), head_size=32)
        self._index = WatchedFile(Path(f"{path}-shm"))
        self._files = self.database, self.log, self._index, WatchedFile(Path(f"{path}.lock"))

    def check(self, just_written: bool = False) -> None:
        """Raises BadInput unless every file is as the relay left it. A write of its own only ever adds to the log."""
        if just_written and self.log.growth >= 0:
            self.log.note()
        gone = [file for file in self._files if file.is_gone()]
        overwritten = [file for file in (self.database, self.log) if file.is_overwritten()]
        if gone or overwritten:
            self.tripped = True
            what = "overwritten" if overwritten else "deleted, moved or replaced"
            saved = self._rescue(overwritten=bool(overwritten))
            raise BadInput(f"{(overwritten or gone)[0].path} was {what} while the relay ran, so it stops. {saved}")

    def _rescue(self, overwritten: bool) -> str:
        copy = self._save_copy()
        if overwritten and not self.database.is_gone():
            # SQLite would mix the log into a database that it no longer fits, so let it have only a nameless file.
            with suppress(OSError):
                stand_in = shutil.copy2(self.database.path, f"{self.database.path}.copying")
                Path(stand_in).replace(self.database.path)
        elif not overwritten:
            # This makes the database whole, also where it has been moved.
            with suppress(sqlite3.Error):
                self._db.execute("PRAGMA wal_checkpoint(FULL)")
        if copy is None:
            return "Its rounds could not be saved. Restore the ledger from a copy, or start on a new one."
        if self.database.is_gone():
            # Our log would corrupt whatever file now has the ledger's name.
            for file in self.log, self._index:
                if not file.is_gone():
                    file.path.unlink()
        return f"Every round is saved in {copy}. To carry on, give that as --ledger, or move it into the old place."

    def _save_copy(self) -> Path | None:
        path = new_rescue_file(self.database.path)
        with suppress(sqlite3.Error), closing(sqlite3.connect(path)) as copy:
            self._db.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")
            copy.execute("SELECT 1 FROM rounds")
            if copy.execute("PRAGMA integrity_check(1)").fetchall() == [("ok",)]:
                return path
        path.unlink()
        return None

    def close(self) -> None:
        for file in self._files:
            file.close()
