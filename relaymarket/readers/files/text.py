"""The one place where a person's file becomes lines of text: packing, encoding, line ends and size."""

import codecs
import gzip
import io
import logging
import re
import zlib
from collections.abc import Generator
from itertools import count
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

from protocol.errors import BadInput
from relaymarket.readers.files.kinds import START, FileKind, kind_of, kind_of_start

log = logging.getLogger("relaymarket.scenario")

MIB = 1 << 20
MAX_SCENARIO = 8 * MIB  # This is for a scenario or a users table, after unpacking.
MAX_TRACE = 256 * MIB
MAX_LINES = 6_000_000
MAX_LINE = 4 * MIB

_MARKS = {  # UTF-32 comes first, because its mark begins like that of UTF-16.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
# A line with undecoded bytes is not Windows-1252 if it also has a character of valid UTF-8, a byte that Windows-1252
# lacks, or what looks like a word in another script.
_NOT_WESTERN = re.compile("[^\x00-\x7f\udc80-\udcff]|[\udc81\udc8d\udc8f\udc90\udc9d]|[\udca1-\udcff]{4}")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f\ue000-\uf8ff]")
_OTHER_LINE_ENDS = re.compile("[\x85\u2028\u2029]")


def read_lines(path: Path, limit: int) -> Generator[str]:
    """The file's lines, each ending in a newline. It is measured against the limits before the first is given."""
    if kind := kind_of(path):
        raise BadInput(f"{path} is {kind.value}.")
    with TemporaryFile() if limit > MAX_SCENARIO else io.BytesIO() as unpacked:
        _unpack(path, unpacked, limit)
        unpacked.seek(0)
        encoding = _encoding(path, unpacked.read(START))
        unpacked.seek(0)
        with io.TextIOWrapper(unpacked, encoding, "surrogateescape" if encoding == "utf-8" else "replace") as text:
            yield from _lines(path, text)


def _unpack(path: Path, unpacked: IO[bytes], limit: int) -> None:
    line_feeds = returns = 0
    try:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            while chunk := stream.read(MIB):
                unpacked.write(chunk)
                line_feeds, returns = line_feeds + chunk.count(b"\n"), returns + chunk.count(b"\r")
                if unpacked.tell() > limit or max(line_feeds, returns) > MAX_LINES:
                    raise BadInput(
                        f"{path} is too large: the limit is {limit // MIB} MiB after unpacking, and {MAX_LINES:,} "
                        "lines. Keep only the part that you need."
                    )
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise BadInput(f"{path} is a damaged gzip file ({error}). Copy or pack it again.") from None
    except OSError as error:
        remedy = "Check the path" if error.filename else "Check its disk, and the room in the temporary folder"
        raise BadInput(f"{path}: {error.strerror}. {remedy}.") from None


def _encoding(path: Path, start: bytes) -> str:
    """Refuses what is no text in any encoding."""
    if kind := kind_of_start(start):
        raise BadInput(f"{path} is packed with gzip or comes through a pipe, and is {kind.value}.")
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each ASCII letter.
    even, odd = start[0:64:2].count(0), start[1:64:2].count(0)
    encoding = "utf-8" if abs(even - odd) <= len(start[:64]) // 4 else "utf-16-be" if even > odd else "utf-16-le"
    text = start.decode(encoding, "replace").rstrip("\0")
    if len(_CONTROL.findall(text)) > max(len(text) // 50, 2) or (start and not text):
        raise BadInput(f"{path} is {FileKind.BINARY.value}.")
    return encoding


def _lines(path: Path, text: IO[str]) -> Generator[str]:
    told = False
    for number in count(1):
        if not (line := text.readline(MAX_LINE)):
            return
        if not line.endswith("\n"):
            if len(line) == MAX_LINE:
                raise BadInput(f"{path}, line {number} is longer than {MAX_LINE:,} characters. Is it the right file?")
            line = line.rstrip("\x1a\x00") + "\n"  # Old Windows programs end a file with these.
        if "\x00" in line:
            raise BadInput(f"{path}, line {number} holds a zero byte, so it is not text. Is the file damaged?")
        if line.isascii():
            yield line
            continue
        if _UNDECODED.search(line):
            if _NOT_WESTERN.search(line := line.lstrip("\ufeff")):
                raise BadInput(f"{path}, line {number} is neither UTF-8 nor Windows-1252. Save the file as UTF-8.")
            line = line.encode("utf-8", "surrogateescape").decode("cp1252")
            if not told:
                log.warning("%s, line %d is not UTF-8; read as Windows-1252: %.60s", path, number, line.strip())
                told = True
        if "\ufffd" in line and getattr(text, "encoding", "") != "utf-8":
            raise BadInput(f"{path}, line {number} is damaged UTF-16. Save the file again, as UTF-8.")
        for part in _OTHER_LINE_ENDS.split(line[:-1].lstrip("\ufeff")):
            yield part + "\n"
