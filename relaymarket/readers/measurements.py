"""`user --channel`: follows JSON Lines of measurements, and says which one holds in a round."""

import heapq
import json
import logging
import math
import os
import re
import stat
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple

from protocol.errors import BadInput
from protocol.limits import MAX_COUNT
from protocol.values import BadKey, read_count
from relaymarket.readers.channel_keys import (
    GAIN_KEYS,
    MAX_DB,
    POWER_KEYS,
    did_you_mean,
    doubt_about_gains,
    hint_at_sign,
    read_channel,
)
from relaymarket.readers.followed_lines import MAX_LINE, FollowedLine, GrowingFile, Pipe
from user_node.channel import GAINS, SNR_KEYS, Channel

log = logging.getLogger("relaymarket.user.measurements")

KEYS = frozenset(("round", "noise_dbm", *SNR_KEYS, *POWER_KEYS, *GAIN_KEYS))

# Reading pauses once so many lines for later rounds wait in order, which keeps a long replay out of memory.
FILE_READ_AHEAD, PIPE_READ_AHEAD = 100, 10_000
MAX_WAITING = 200_000  # This is the same bound for lines in no order.
MAX_WARNINGS = 100  # After these, one in a thousand is shown.
_POLL = 0.05  # In seconds.


class _Measurement(NamedTuple):
    round: int  # It is 0 for a line without one.
    order: int  # Lines are counted as they arrive.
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
        self._waiting: list[_Measurement] = []  # This is a heap of the lines for later rounds.
        self._numbered: _Measurement | None = None  # This is the line with the highest round that has come.
        self._live: _Measurement | None = None  # This is the last line without a round.
        self._live_from = 0
        self._ignored_keys: set[str] = set()
        self._doubted_gains = False
        self._readable = True
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._follower: threading.Thread | None = None
        try:
            self._path = Path(path) if str(path) == "-" else Path(path).absolute()
            self._source = _open(self._path)
            self._read()
        except OSError as error:
            raise BadInput(
                f"{self._name}: {error.strerror}. Give --channel a file of measurements, which may still be empty, "
                "a FIFO, or - for standard input."
            ) from None
        self._start_follower()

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
        if follower:
            follower.join()
            with self._lock:
                if isinstance(self._source, Pipe):
                    self._source.close()

    def _holding(self) -> _Measurement | None:
        live, numbered = self._live, self._numbered
        if live and numbered:
            return numbered if numbered.order > live.order or numbered.round > self._live_from else live
        return live or numbered

    def _start_follower(self) -> None:
        if isinstance(self._source, Pipe) and not self._follower:
            self._follower = threading.Thread(target=self._follow, daemon=True)
            self._follower.start()

    def _follow(self) -> None:
        """Empties a pipe between rounds, so that its writer goes on and each line gets its true time."""
        while not self._closed.is_set():
            source = self._source
            is_ready = isinstance(source, Pipe) and source.wait(_POLL)
            with self._lock:
                self._catch_up()
            if not isinstance(source, Pipe) or (is_ready and (self._far_ahead() or not source.has_writer)):
                self._closed.wait(_POLL)

    def _catch_up(self) -> None:
        try:
            if isinstance(self._source, Pipe):
                self._read()  # What waits in it counts, even if its path has gone.
            if self._source.is_replaced():
                self._reopen()
            elif isinstance(self._source, GrowingFile) and self._source.look():
                self._forget_source()
            self._read()
            self._readable = True
        except OSError as error:
            if self._readable:
                log.warning("%s: %s. The last measurement holds until it can be read.", self._name, error.strerror)
            self._readable = False

    def _reopen(self) -> None:
        """A writer that starts again often deletes its FIFO and makes another."""
        old, self._source = self._source, _open(self._path)
        if isinstance(old, Pipe):
            old.close()
        self._forget_source()
        self._start_follower()

    def _forget_source(self) -> None:
        """The last measurement holds until the new source has a line that is due."""
        self._waiting.clear()
        self._live, self._numbered = self._holding(), None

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

    def _take(self, line: FollowedLine) -> None:
        if (keys := _parse(line.text)) is None:
            return
        unknown = sorted(keys.keys() - KEYS - self._ignored_keys)
        for key in unknown:
            if hint := did_you_mean(key, KEYS, likeness=0.75):
                raise BadKey(key[:40], f"there is no such key. {hint}")
        round = max(1, read_count("round", keys["round"], 0, MAX_COUNT)) if "round" in keys else 0
        self._order += 1
        measurement = _Measurement(round, self._order, line.arrived, read_channel(keys, keys.get("noise_dbm")))
        self._check_gains(line, keys)
        for key in unknown[: MAX_WARNINGS - len(self._ignored_keys)]:
            self._ignored_keys.add(key)
            hint = f" {hint_at_sign(key, KEYS) or ''}".rstrip()
            self._warn(line, f": the key {key!r:.40} is no part of a measurement, and is ignored from here on.{hint}")
        if not round:
            self._live, self._live_from = measurement, 0
            return
        if self._numbered and round < self._numbered.round:
            raise BadKey("round", f"{round} comes too late, after round {self._numbered.round}. Sort the lines.")
        self._in_order = self._in_order + 1 if round >= self._last_numbered else 0
        self._last_numbered = round
        heapq.heappush(self._waiting, measurement)
        self._advance()

    def _check_gains(self, line: FollowedLine, keys: dict[str, object]) -> None:
        """Warns at the first of a run of lines whose gains seem to have a wrong sign or unit."""
        gains = [(f", key {key}", key, keys[key]) for key in GAIN_KEYS if key in keys]
        doubt = doubt_about_gains(gains, has_noise_floor="noise_dbm" in keys)
        if doubt and not self._doubted_gains:
            self._warn(line, doubt)
        self._doubted_gains = doubt is not None

    def _advance(self) -> None:
        while self._waiting and self._waiting[0].round <= self._round:
            due = heapq.heappop(self._waiting)
            self._numbered = max(due, self._numbered or due)

    def _warn(self, line: FollowedLine, text: str) -> None:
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
        return Pipe(descriptor, path)
    os.close(descriptor)
    return GrowingFile(path)


def _parse(text: str) -> dict[str, object] | None:
    """The keys of a line, or None for a blank line."""
    if len(text) > MAX_LINE:
        raise BadInput(f"it is longer than {MAX_LINE:,} characters. Write one JSON object a line.")
    if not (text := text.strip().strip("\ufeff\x00\x1a\x1e")):
        return None
    try:
        keys = _DECODER.decode(_PYTHONS_INFINITY.sub(r"\1-Infinity", text) if "-inf" in text.lower() else text)
    except BadKey:
        raise
    except json.JSONDecodeError as error:
        raise BadInput(f"it is not JSON ({error.msg}, column {error.colno}). Write one UTF-8 object a line.") from None
    except ValueError, RecursionError:
        keys = None
    if not isinstance(keys, dict):
        raise BadInput('it is no measurement. Write an object such as {"a": 2.5, "b": 0.4}.')
    return _with_unheard_links(keys)


def _with_unheard_links(keys: dict[str, object]) -> dict[str, object]:
    """Gives a gain of 0 to each link that the line says was not heard, and leaves out the other keys that are null.

    If such a line were passed over, the user would go on buying power for a link that has died. The logarithm of 0 is
    -Infinity, which many writers of JSON turn into null.
    """
    stated = {key: value for key, value in keys.items() if value is not None}
    if any(key in stated for key in SNR_KEYS):
        return stated
    for gain in GAINS:
        level = keys.get(f"{gain}_db", 0)
        is_unheard = level is None or (isinstance(level, float) and math.isnan(level))
        if gain not in stated and (is_unheard or (isinstance(level, int | float) and level <= -MAX_DB)):
            stated.pop(f"{gain}_db", None)
            stated[gain] = 0.0
    return stated


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    keys: dict[str, object] = {}
    for key, value in pairs:
        if key in keys:
            raise BadKey(key[:40], "it is given twice. Keep one.")
        if value is not None or key.endswith("_db"):
            keys[key] = value
    return keys


_PYTHONS_INFINITY = re.compile(r'(:\s*)("?)-inf(?:inity)?\2(?=\s*[,}])', re.IGNORECASE)
_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeats)
