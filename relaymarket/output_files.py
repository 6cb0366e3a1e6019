"""The rule for a file that a flag names: it may be new, empty or of the kind that is written, and nothing else."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from protocol.errors import BadInput

SAMPLE_SIZE = 4096  # A file's kind is told from this many bytes at each end.
STREAMS = re.compile(r"/dev/(stdout|stderr|fd/\d+)|/proc/self/fd/\d+")
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Kind(NamedTuple):
    name: str
    start: bytes  # A regular expression for how such a file begins.
    signed: bytes = b""  # These words stand near its end.


PAGE = Kind("a page from relaymarket", b"", signed=b"Made by relaymarket")
TRACE = Kind("a trace", rb'\{"time": [\d.]+, "direction": ')
JUNIT = Kind("a JUnit report", rb"(<\?xml[^>]*>)?\s*<testsuite")
# Matplotlib signs a PNG or an SVG near its start, and begins a PDF in a way of its own. So an article is no figure.
FIGURE = Kind("a figure from Matplotlib", rb"(?s)(\x89PNG|<\?xml).*Matplotlib|%PDF-1\.\d\n%\xac\xdc \xab\xba")


def check_own_kind(path: Path, kind: Kind, flag: str) -> None:
    """Raises BadInput if writing there would harm another kind of file. A slip in a flag must not cost a ledger."""
    if path.is_dir():
        raise BadInput(f"{path} is a folder. Give {flag} a file.")
    if STREAMS.fullmatch(str(path)):
        return
    database, _, suffix = str(path).rpartition("-")
    if suffix in ("wal", "shm", "journal") and Path(database).is_file():
        raise BadInput(f"SQLite keeps {path} for {database}. Give {flag} another file.")
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(SAMPLE_SIZE)
            file.seek(max(0, path.stat().st_size - SAMPLE_SIZE))
            end = file.read()
        if start and not (re.match(kind.start, start) and kind.signed in end):
            raise BadInput(f"{path} is not {kind.name}, and is left as it is. Give {flag} another file.")


@contextmanager
def writing_to(place: Path) -> Iterator[None]:
    """Names the place in the error of a full disk. A failed write names no file, and a failed copy its source."""
    try:
        yield
    except OSError as error:
        if error.errno in NO_ROOM and (error.filename is None or error.filename2):
            raise OSError(error.errno, error.strerror, str(place)) from None
        raise
