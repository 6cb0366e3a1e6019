"""The lines of a file or pipe that is still being written, each with the time at which it arrived."""

import codecs
import json
import os
import select
import stat
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

MAX_LINE = 65_536  # In characters.
_FILE_CHUNK = 1024  # It is small, because one process may follow hundreds of files that all need more at once.
_PIPE_CHUNK = 1 << 20  # One read takes all that waits in a pipe.


class FollowedLine(NamedTuple):
    number: int
    text: str  # It is longer than MAX_LINE if the rest of it was thrown away.
    arrived: float  # This is a time of the monotonic clock.


class _Splitter:
    """Cuts bytes into lines, wherever the reads happen to end."""

    def __init__(self) -> None:
        self._decoder: codecs.IncrementalDecoder | None = None
        self._number = 1
        self._open_line = ""
        self._overlong = self._after_return = False

    def feed(self, data: bytes, arrived: float) -> list[FollowedLine]:
        if self._decoder is None:
            wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # PowerShell's `>` writes UTF-16.
            self._decoder = codecs.getincrementaldecoder("utf-16" if wide else "utf-8")("replace")
        text = self._decoder.decode(data)
        after_return, self._after_return = self._after_return, text.endswith("\r")
        text = self._open_line + (text.removeprefix("\n") if after_return else text)
        *ended, self._open_line = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
        lines = [FollowedLine(self._number + index, line, arrived) for index, line in enumerate(ended)]
        self._number += len(ended)
        if self._overlong:
            del lines[:1]
            self._overlong = not ended
        if self._overlong:
            self._open_line = ""
        elif len(self._open_line) > MAX_LINE or _is_whole_object(self._open_line):
            self._overlong = len(self._open_line) > MAX_LINE
            lines.append(FollowedLine(self._number, self._open_line, arrived))
            self._open_line = ""
        return lines

    def finish(self, arrived: float) -> list[FollowedLine]:
        """The line that a writer left unfinished, so that it does not spoil the next writer's first."""
        if not self._open_line and not self._overlong:
            return []
        lines = [FollowedLine(self._number, self._open_line, arrived)]
        self._number += 1
        self._open_line, self._overlong = "", False
        return lines


def _is_whole_object(text: str) -> bool:
    """A last line counts without its line end, as soon as nothing more can belong to it."""
    if not text.rstrip().endswith("}"):
        return False
    try:
        json.loads(text.lstrip("\ufeff"))
    except ValueError, RecursionError:
        return False
    return True


class GrowingFile:
    """A regular file. It needs no thread, and is open only while it is read."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._status = path.stat()
        self._arrived = self._looked = time.monotonic()
        self.rewind()

    def rewind(self) -> None:
        self._splitter = _Splitter()
        self._offset = 0
        self._last_read = b""
        self._checksum = 0  # It covers all that was read.

    def is_replaced(self) -> bool:
        """Whether a FIFO or a device has taken its path. `look` follows another regular file."""
        return not stat.S_ISREG(self._path.stat().st_mode)

    def look(self) -> bool:
        """Notices what was written since the last look. True if the file was replaced, and is read anew."""
        before, status, now = self._status, self._path.stat(), time.monotonic()
        looked, self._looked = self._looked, now
        if (status.st_ino, status.st_size, status.st_mtime_ns) == (before.st_ino, before.st_size, before.st_mtime_ns):
            return False
        if self._was_only_touched(before, status):
            self._status = status
            return False
        # The file's time may come from another machine's clock, but the change lies between our two looks.
        self._arrived = min(max(now - (time.time() - status.st_mtime), looked), now)
        appended = (
            status.st_ino == before.st_ino
            and status.st_size > before.st_size
            and self._read(self._offset - len(self._last_read), len(self._last_read)) == self._last_read
        )
        self._status = status
        if not appended:
            self.rewind()
        return not appended

    def batches(self) -> Iterator[list[FollowedLine]]:
        """The unread lines up to the last look. The caller may stop after any batch."""
        while self._offset < self._status.st_size:
            if not (data := self._read(self._offset, min(_FILE_CHUNK, self._status.st_size - self._offset))):
                return
            self._offset += len(data)
            self._last_read = (self._last_read + data)[-_FILE_CHUNK:]
            self._checksum = zlib.crc32(data, self._checksum)
            yield self._splitter.feed(data, self._arrived)

    def _was_only_touched(self, before: os.stat_result, status: os.stat_result) -> bool:
        """A program may write the same values again, and they are then fresh. Only the file's times tell that apart.

        Writing sets the times of change and of modification together, and leaves that of access behind. `touch` sets
        all three, or sets the time of modification to another than now.
        """
        if (status.st_ino, status.st_size) != (before.st_ino, before.st_size):
            return False
        if status.st_atime_ns < status.st_mtime_ns == status.st_ctime_ns:
            return False
        checksum = 0
        for offset in range(0, self._offset, _PIPE_CHUNK):
            checksum = zlib.crc32(self._read(offset, min(_PIPE_CHUNK, self._offset - offset)), checksum)
        return checksum == self._checksum

    def _read(self, offset: int, size: int) -> bytes:
        descriptor = os.open(self._path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            return os.pread(descriptor, size, offset)
        finally:
            os.close(descriptor)


class Pipe:
    """A pipe, FIFO, socket or terminal. It outlives its writers, since a FIFO may get another."""

    def __init__(self, descriptor: int, path: Path | None = None) -> None:
        self._descriptor, self._path = descriptor, path
        self._splitter = _Splitter()
        self.has_writer = True

    def is_replaced(self) -> bool:
        """Whether its path leads to another file than the one that is open."""
        return self._path is not None and not os.path.samestat(self._path.stat(), os.fstat(self._descriptor))

    def wait(self, seconds: float) -> bool:
        """Whether a read would return at once. Standard input is shared with others, so it must stay blocking."""
        poll = select.poll()
        poll.register(self._descriptor, select.POLLIN)
        return bool(poll.poll(seconds * 1000))

    def batches(self) -> Iterator[list[FollowedLine]]:
        """The lines that are waiting now."""
        if not self.wait(0):
            return
        try:
            data = os.read(self._descriptor, _PIPE_CHUNK)
        except BlockingIOError:
            return
        except OSError:  # A terminal or a serial port has hung up.
            data = b""
        self.has_writer = bool(data)
        now = time.monotonic()
        yield self._splitter.feed(data, now) if data else self._splitter.finish(now)

    def close(self) -> None:
        os.close(self._descriptor)
