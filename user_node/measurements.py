"""`user --channel`: follows JSON Lines of measurements, and says which one holds in a round."""

import heapq
import json
import logging
import os
import stat
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple

from protocol.errors import BadInput
from protocol.limits import MAX_COUNT
from protocol.program.values import BadKey, read_count
from user_node.channel import SNR_KEYS, Channel
from user_node.channel_keys import GAIN_KEYS, POWER_KEYS, did_you_mean, read_channel
from user_node.followed_lines import MAX_LINE, GrowingFile, Line, Pipe

log = logging.getLogger("relaymarket.user.measurements")

KEYS = frozenset(("round", "noise_dbm", *SNR_KEYS, *POWER_KEYS, *GAIN_KEYS))

# Reading pauses once so many lines for later rounds wait in order, which keeps a long replay out of memory.
FILE_READ_AHEAD, PIPE_READ_AHEAD = 100, 10_000
MAX_WAITING = 200_000  # the same for lines in no order
MAX_WARNINGS = 100  # after these, one in a thousand
_POLL = 0.05  # seconds


class _Measurement(NamedTuple):
    round: int  # 0 for a line without one
    order: int  # of arrival
    arrived: float
    channel: Channel


class Measurements:
    """Call it with a round's number for the channel that holds then, or None. It never waits for the writer.

    A line with `round` holds from that round on, and one without from the next round that is asked for. Either holds
    until the next measurement, or until `max_age` seconds after it arrived. The path "-" is standard input.
    """

    def __init__(self, path: Path, max_age: float | None = None) -> None:
        if max_age is not None and not max_age > 0:
            raise BadInput(f"--max-age is {max_age:g}. Give a number of seconds above 0.")
        self._name = "standard input" if str(path) == "-" else str(path)
        self._max_age = max_age
        self._round = self._order = self._in_order = self._last_numbered = self._warnings = 0
        self._waiting: list[_Measurement] = []  # a heap of the lines for later rounds
        self._numbered: _Measurement | None = None  # of the lines whose round has come, the one with the highest
        self._live: _Measurement | None = None  # the last line without a round
        self._live_from = 0
        self._ignored_keys: set[str] = set()
        self._readable = True
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._follower: threading.Thread | None = None
        try:
            self._source = _open(Path(path))
            self._read()
        except OSError as error:
            raise BadInput(
                f"{self._name}: {error.strerror}. Give --channel a file of measurements, which may still be empty, "
                "a FIFO, or - for standard input."
            ) from None
        if isinstance(self._source, Pipe):
            self._follower = threading.Thread(target=self._follow, args=[self._source], daemon=True)
            self._follower.start()

    def __call__(self, round: int) -> Channel | None:
        with self._lock:
            if round < self._round:
                self._begin_again()
            self._round = round
            self._advance()
            if not self._closed.is_set():
                self._catch_up()
            self._live_from = self._live_from or round
            holding = self._holding()
        if holding is None or (self._max_age is not None and time.monotonic() - holding.arrived > self._max_age):
            return None
        return holding.channel

    def close(self) -> None:
        self._closed.set()
        follower, self._follower = self._follower, None
        if follower and isinstance(self._source, Pipe):
            follower.join()
            with self._lock:
                self._source.close()

    def _holding(self) -> _Measurement | None:
        live, numbered = self._live, self._numbered
        if live and numbered:
            return numbered if numbered.order > live.order or numbered.round > self._live_from else live
        return live or numbered

    def _follow(self, pipe: Pipe) -> None:
        """Empties a pipe between rounds, so that its writer goes on and each line gets its true time."""
        while not self._closed.is_set():
            if pipe.wait(_POLL):
                with self._lock:
                    self._read()
                if self._far_ahead() or not pipe.has_writer:
                    self._closed.wait(_POLL)

    def _catch_up(self) -> None:
        try:
            if isinstance(self._source, GrowingFile) and self._source.look():
                self._waiting.clear()
                self._live, self._numbered = self._holding(), None  # until the new file has a line that is due
            self._read()
            self._readable = True
        except OSError as error:
            if self._readable:
                log.warning("%s: %s. The last measurement holds until it can be read.", self._name, error.strerror)
            self._readable = False

    def _begin_again(self) -> None:
        """The relay began a new run, so its rounds count from the start."""
        if isinstance(self._source, GrowingFile):
            self._source.rewind()
            self._waiting.clear()
        elif self._numbered:
            heapq.heappush(self._waiting, self._numbered)
        self._numbered, self._live_from = None, 0

    def _far_ahead(self) -> bool:
        enough = PIPE_READ_AHEAD if isinstance(self._source, Pipe) else FILE_READ_AHEAD
        return min(self._in_order, len(self._waiting)) >= enough or len(self._waiting) >= MAX_WAITING

    def _read(self) -> None:
        batches = self._source.batches()
        while not self._far_ahead() and (lines := next(batches, None)) is not None:
            for line in lines:
                try:
                    self._take(line)
                except BadKey as error:
                    self._warn(line, f", key {error} The line is passed over.")
                except BadInput as error:
                    self._warn(line, f": {error} The line is passed over.")

    def _take(self, line: Line) -> None:
        if (keys := _parse(line.text)) is None:
            return
        unknown = sorted(keys.keys() - KEYS - self._ignored_keys)
        for key in unknown:
            if hint := did_you_mean(key, KEYS, likeness=0.75):
                raise BadKey(key[:40], f"there is no such key. {hint}")
        round = max(1, read_count("round", keys["round"], 0, MAX_COUNT)) if "round" in keys else 0
        self._order += 1
        measurement = _Measurement(round, self._order, line.arrived, read_channel(keys, keys.get("noise_dbm")))
        for key in unknown[: MAX_WARNINGS - len(self._ignored_keys)]:
            self._ignored_keys.add(key)
            self._warn(line, f": the key {key!r:.40} is no part of a measurement, and is ignored from here on.")
        if not round:
            self._live, self._live_from = measurement, 0
            return
        if self._numbered and round < self._numbered.round:
            raise BadKey("round", f"{round} comes too late, after round {self._numbered.round}. Sort the lines.")
        self._in_order = self._in_order + 1 if round >= self._last_numbered else 0
        self._last_numbered = round
        heapq.heappush(self._waiting, measurement)
        self._advance()

    def _advance(self) -> None:
        while self._waiting and self._waiting[0].round <= self._round:
            due = heapq.heappop(self._waiting)
            self._numbered = max(due, self._numbered or due)

    def _warn(self, line: Line, text: str) -> None:
        self._warnings += 1
        if self._warnings < MAX_WARNINGS:
            log.warning("%s, line %d%s", self._name, line.number, text)
        elif self._warnings == MAX_WARNINGS or self._warnings % 1000 == 0:
            more = f"That makes {self._warnings} warnings; only one in a thousand is shown now."
            log.warning("%s, line %d%s %s", self._name, line.number, text, more)


def _open(path: Path) -> GrowingFile | Pipe:
    if str(path) == "-":
        descriptor = sys.stdin.fileno() if sys.stdin else -1
        if stat.S_ISREG(os.fstat(descriptor).st_mode):
            return GrowingFile(Path(f"/dev/fd/{descriptor}"))
        return Pipe(os.dup(descriptor))
    if path.is_dir():
        raise IsADirectoryError(None, "Is a directory")
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
    if not stat.S_ISREG(os.fstat(descriptor).st_mode):
        return Pipe(descriptor)
    os.close(descriptor)
    return GrowingFile(path.absolute())


def _parse(text: str) -> dict[str, object] | None:
    """The keys of a line, without those that are null; None for a blank line."""
    if len(text) > MAX_LINE:
        raise BadInput(f"it is longer than {MAX_LINE:,} characters. Write one JSON object a line.")
    if not (text := text.strip().strip("\ufeff\x00\x1a\x1e")):
        return None
    try:
        keys = _DECODER.decode(text)
    except BadKey:
        raise
    except json.JSONDecodeError as error:
        raise BadInput(f"it is not JSON ({error.msg}, column {error.colno}). Write one UTF-8 object a line.") from None
    except (ValueError, RecursionError):
        keys = None
    if not isinstance(keys, dict):
        raise BadInput('it is no measurement. Write an object such as {"a": 2.5, "b": 0.4}.')
    return keys


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    keys: dict[str, object] = {}
    for key, value in pairs:
        if key in keys:
            raise BadKey(key[:40], "it is given twice. Keep one.")
        if value is not None:
            keys[key] = value
    return keys


_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeats)
