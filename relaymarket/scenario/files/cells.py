"""Numbers, times, nodes and headings as people write them. A ValueError says why a cell cannot be read."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from datetime import datetime, timedelta, timezone
from functools import lru_cache

from dateutil.parser import isoparse  # type: ignore[import-untyped, unused-ignore]

MINUSES = "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d"
INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"

_FULL_WIDTH = {chr(code + 0xFEE0): chr(code) for code in range(ord("!"), ord("~") + 1)}
_TYPESET = str.maketrans(_FULL_WIDTH | dict.fromkeys(MINUSES, "-") | dict.fromkeys(INVISIBLE, "") | {"’": "'"})
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ ',.])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?", re.ASCII)
_DECIMAL_OR_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([,.])\d{3}", re.ASCII)
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


def _untypeset(cell: str) -> str:
    """The cell in ASCII signs and spaces, without the wrapping that keeps a spreadsheet from reading it."""
    text = re.sub(r"\s+", " ", cell.translate(_TYPESET)).strip()
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Which of point and comma the cells use, beyond doubt, before decimals."""
    marks = set()
    for text in map(_untypeset, cells):
        if (found := re.search(r"([.,])\d+([eE][-+]?\d+)?$", text)) and not _DECIMAL_OR_THOUSANDS.fullmatch(text):
            repeated = text.count(found[1]) > 1  # then it marks thousands, and the other marks decimals
            marks.add(".,".replace(found[1], "") if repeated else found[1])
    return marks


def number(cell: str, marks: Collection[str] = (), unit: str = "") -> float:
    """A cell's number. `marks` are the table's decimal marks, and `unit` is the column's, if that is dB or dBm.

    1,234 is read only where the table shows what its comma means, or in dB, where there are no thousands.
    """
    if _PLAIN.fullmatch(cell) and "," not in marks:
        return float(cell)
    text = re.sub(r"^([-+]) ", r"\1", _untypeset(cell))
    if unit and text.lower().endswith(unit):
        text = text[: -len(unit)].rstrip()
    if doubtful := _DECIMAL_OR_THOUSANDS.fullmatch(text):
        mark = doubtful[1]
        if not unit and set(marks or ".") != {mark}:
            raise ValueError(
                f"{cell!r} is ambiguous: the {mark!r} may mark decimals or thousands. "
                f"Write {text.replace(mark, '')} or {text}0."
            )
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    if not _PLAIN.fullmatch(text := text.replace(",", ".")):
        raise ValueError(f"{cell!r:.40} is no number. Write a finite one, such as -61.5, or leave the cell empty.")
    return float(text)


def is_number(cell: str) -> bool:
    try:
        number(cell, unit="db")
    except ValueError:
        return False
    return True


@lru_cache(maxsize=8192)
def rssi(cell: str) -> float:
    if not -300 <= (level := number(cell, unit="dbm")) <= 100:
        raise ValueError(f"{cell!r:.40} is no signal strength. Write dBm, or leave an unheard link's cell empty.")
    return level


def coordinates(cell: str, marks: Collection[str]) -> list[float]:
    """A position in one cell: `-15 3`, `[-15, 3]` or `-15,5; 3`."""
    text = _untypeset(cell).strip("[]() ")
    parts = text.split(";") if ";" in text else re.split(",? ", text) if " " in text else text.split(",")
    return [number(part.strip(), marks) for part in parts]


@lru_cache(maxsize=4096)
def node(cell: str) -> str:
    """One spelling for a node or radio channel: 7, 07 and the 7.0 of a data frame are the same."""
    text = _untypeset(cell)
    return found[1] if (found := re.fullmatch(r"\+?0*(\d+)([.,]0*)?", text, re.ASCII)) else text.lower()


@lru_cache(maxsize=64)
def time(cell: str) -> tuple[int, bool]:
    """Microseconds since 1970 of any ISO 8601 time, and whether it names its zone."""
    text = re.sub(r"^(\d{4})[/.](\d\d)[/.]", r"\1-\2-", _untypeset(cell).upper())
    text = re.sub(r"(?<=[ T])(\d:)", r"0\1", text)
    text = re.sub(r"(:\d\d(?:[.,]\d+)?) ?(?:UTC|GMT|Z)?(?=[-+]\d|$)", _with_zone, text)
    try:
        if (text.isdigit() and len(text) != 8) or len(text) < 8:
            raise ValueError
        moment: datetime = isoparse(text)
        zoned = moment.tzinfo is not None
        return ((moment if zoned else moment.replace(tzinfo=timezone.utc)) - _EPOCH) // timedelta(microseconds=1), zoned
    except (ValueError, OverflowError):
        doubt = " Day and month could be either way round." if re.match(r"\d\d?[-/.]\d\d?[-/.]", text) else ""
        raise ValueError(f"{cell!r:.40} is no ISO 8601 time.{doubt} Write it as 2018-01-31T16:32:22.") from None


def _with_zone(found: re.Match[str]) -> str:
    return found[1] + ("Z" if found.end() == len(found.string) and found[0][-1].isalpha() else "")


def heading_words(heading: str) -> list[str]:
    """The words of a heading, whatever its case and punctuation: `Gain to relay (dB)` has those of gain_to_relay_db."""
    text = unicodedata.normalize("NFKC", heading[:100]).translate(_TYPESET).casefold()
    return [word for word in re.split(r"[\W_]+", text) if word not in ("", "in", "linear")]
