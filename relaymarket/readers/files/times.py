"""The times of a log, as people and programs write them. A ValueError says why a cell cannot be read."""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from dateutil.parser import isoparse  # type: ignore[import-untyped, unused-ignore]

from relaymarket.readers.files import cells

SECOND = 1_000_000  # Times are whole microseconds, so that a measurement on the edge of a round falls exactly.

UNITS = {
    **dict.fromkeys(("ns", "nanos", "nanoseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "micros", "microseconds"), 1),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e3),
    **dict.fromkeys(("s", "sec", "secs", "seconds"), SECOND),
    **dict.fromkeys(("min", "minutes"), 60 * SECOND),
    **dict.fromkeys(("h", "hours"), 3600 * SECOND),
}

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY = 86_400 * SECOND
_UNIX_FROM = 1e9 * SECOND  # This is September 2001. A smaller number counts from the start of the log.
_DIGITS_OF_DATE = re.compile(r"((?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01]))(\d{4}|\d{6})?", re.ASCII)
_TIME_OF_DAY = re.compile(r"(\d{1,3}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
_NUMERIC = re.compile(r"[-+]?[\d.,' ]+([eE][-+]?\d+)?")

_ZONED, _UNZONED, _YEARLESS = "a date with a zone", "a date without a zone", "a date without a year"
_UNIX, _ELAPSED, _CLOCK = "Unix time", "a time from the start", "a time of day"


class TimeColumn:
    """Reads the times of one column, which must all be of one kind."""

    def __init__(self, heading: str, decimal_comma: bool, format: str | None = None) -> None:
        """`format` is one for `datetime.strptime`. Without it, a time is a number or ISO 8601."""
        self._format = format
        self._unit = next((UNITS[word] for word in cells.heading_words(heading) if word in UNITS), None)
        self._decimal_comma = decimal_comma
        self._kind: str | None = None
        self._first_line = self._last_time = 0
        self._last_cell: str | None = None

    def read(self, cell: str, line: int) -> int:
        if cell == self._last_cell:
            return self._last_time
        time, kind = _formatted_time(cell, self._format) if self._format else self._parse(cell)
        if self._kind is None:
            self._kind, self._first_line = kind, line
        elif {kind, self._kind} == {_ZONED, _UNZONED}:
            raise ValueError(
                f"of this time and that on line {self._first_line}, only one has a zone. Give all a zone, or none."
            )
        elif kind != self._kind:
            raise ValueError(f"{cell!r:.40} is not {self._kind}, as on line {self._first_line}. Write all in one way.")
        elif kind == _CLOCK and abs(time - self._last_time) > _DAY // 2:
            raise ValueError(f"{cell!r:.40} may lie on another day than the row before. Give the times with dates.")
        elif kind == _YEARLESS and abs(time - self._last_time) > 183 * _DAY:
            raise ValueError(f"{cell!r:.40} may lie in another year than the row before. Give the times with years.")
        self._last_cell, self._last_time = cell, time
        return time

    def _parse(self, cell: str) -> tuple[int, str]:
        text = cells.untypeset(cell)
        if self._kind not in (_UNIX, _ELAPSED) and (date := _DIGITS_OF_DATE.fullmatch(text)):
            return _iso_time(f"{date[1]}T{date[2] or '00'}")
        if clock := _TIME_OF_DAY.fullmatch(text):
            seconds = int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3].replace(",", "."))
            return round(seconds * SECOND), _CLOCK
        if _NUMERIC.fullmatch(text) and not re.match(r"\d{4}\.\d\d\.|\d\d?\.\d\d?\.", text):
            return self._number(cells.number(text, "," if self._decimal_comma and "," in text else ()))
        return _iso_time(text)

    def _number(self, value: float) -> tuple[int, str]:
        # Where the heading names no unit, the size of a Unix time shows it.
        unit = self._unit or next((unit for unit in (SECOND, 1e3, 1) if abs(value) * unit < 100 * _UNIX_FROM), 1e-3)
        if not abs(time := value * unit) < 100 * _UNIX_FROM:
            raise ValueError(f"{value:g} is too large for a time. Is this the right column?")
        return round(time), _UNIX if time >= _UNIX_FROM else _ELAPSED


@lru_cache(maxsize=64)
def _iso_time(cell: str) -> tuple[int, str]:
    text = re.sub(r"^(\d{4})[/.](\d\d)[/.]", r"\1-\2-", cell.upper())
    text = re.sub(r"(?<=[ T])(\d:)", r"0\1", text)
    text = re.sub(r"(:\d\d(?:[.,]\d+)?) ?(?:UTC|GMT|Z)?(?=[-+]\d|$)", _with_zone, text)
    try:
        if len(text) < 8:
            raise ValueError
        moment: datetime = isoparse(text)
        return _since_epoch(moment), _UNZONED if moment.tzinfo is None else _ZONED
    except ValueError, OverflowError:
        doubt = " Day and month could be either way round." if re.match(r"\d\d?[-/.]\d\d?[-/.]", text) else ""
        raise ValueError(
            f"{cell!r:.40} is no ISO 8601 time.{doubt} Write it as 2018-01-31T16:32:22, or as a number of seconds, "
            'or give its format under [trace], as in time_format = "%d/%m/%Y %H:%M:%S".'
        ) from None


def _formatted_time(cell: str, format: str) -> tuple[int, str]:
    kind = _UNZONED if re.search("%[YyGcx]", format) else _YEARLESS if re.search("%[dj]", format) else _CLOCK
    year, its_code = ("", "") if kind == _UNZONED else ("1970 ", "%Y ")  # Python deprecates a day without a year.
    try:
        return _since_epoch(datetime.strptime(year + cells.untypeset(cell), its_code + format)), kind
    except ValueError, re.error:
        raise ValueError(
            f"{cell!r:.40} does not fit time_format = {format!r:.60}. Its codes are those of Python's strptime, "
            "such as %Y, %m, %b, %d, %H, %M, %S, %f and %z."
        ) from None


def _since_epoch(moment: datetime) -> int:
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // timedelta(microseconds=1)


def _with_zone(found: re.Match[str]) -> str:
    return found[1] + ("Z" if found.end() == len(found.string) and found[0][-1].isalpha() else "")
