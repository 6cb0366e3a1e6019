"""Notices when one of the ledger's files is deleted, replaced or overwritten under the relay."""

import os
import tempfile
from contextlib import suppress
from itertools import count
from pathlib import Path


class WatchedFile:
    """It holds the file open, so that what was in a deleted one can still be read from `descriptor`."""

    def __init__(self, path: Path, head_size: int = 0) -> None:
        """The first `head_size` bytes are compared too, which tells this file from another of the same size."""
        self._head_size = head_size
        self.path = path.absolute()
        self.descriptor = os.open(path, os.O_RDONLY)
        self.note()

    def note(self) -> None:
        """Remember the file as it is now, after a write of our own."""
        self._status = os.fstat(self.descriptor)
        self._head = self._read_head()

    def _read_head(self) -> bytes:
        return os.pread(self.descriptor, self._head_size, 0) if self._head_size else b""

    @property
    def growth(self) -> int:
        """In bytes, since the last note."""
        return os.fstat(self.descriptor).st_size - self._status.st_size

    def is_overwritten(self) -> bool:
        return self.growth != 0 or self._read_head() != self._head

    def is_gone(self) -> bool:
        """Whether the path no longer leads to this file."""
        try:
            return not os.path.samestat(self.path.stat(), self._status)
        except FileNotFoundError, NotADirectoryError:
            return True

    def close(self) -> None:
        os.close(self.descriptor)


def new_rescue_file(lost: Path) -> Path:
    """Makes an empty file such as ledger.rescued.sqlite beside the lost one, or else in a new temporary folder."""
    with suppress(OSError):
        lost.parent.mkdir(parents=True, exist_ok=True)
        for number in count(1):
            path = lost.with_name(f"{lost.stem}.rescued{number if number > 1 else ''}{lost.suffix}")
            with suppress(FileExistsError):
                path.touch(exist_ok=False)
                return path
    path = Path(tempfile.mkdtemp(prefix="relaymarket-rescued-"), lost.name)
    path.touch()
    return path
