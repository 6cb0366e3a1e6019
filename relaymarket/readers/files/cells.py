"""Numbers, names, nodes and headings as people write them. A ValueError says why a cell cannot be read."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache

MINUSES = "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d"
INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"

_FULL_WIDTH = {chr(code + 0xFEE0): chr(code) for code in range(ord("!"), ord("~") + 1)}
_TYPESET = str.maketrans(_FULL_WIDTH | dict.fromkeys(MINUSES, "-") | dict.fromkeys(INVISIBLE, "") | {"’": "'"})
_PLAIN = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ ',.])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?", re.ASCII)
_DECIMAL_OR_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([,.])\d{3}", re.ASCII)
_SAVED_BY_NUMPY = re.compile(r"\d\.\d{6,}e\+0\d", re.ASCII)
_SCIENTIFIC = re.compile(r"\d(\.\d*)?[eE]\+0?\d", re.ASCII)
_BLANK_MARKS = re.compile("[\u034f\u115f\u1160\u180b-\u180d\u2800\u3164\ufe00-\ufe0f\uffa0]")


def untypeset(cell: str) -> str:
    """The cell in ASCII signs and spaces, without the wrapping that keeps a spreadsheet from reading it."""
    text = re.sub(r"\s+", " ", cell.translate(_TYPESET)).strip()
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Which of point and comma the cells use, beyond doubt, before decimals."""
    marks = set()
    for text in map(untypeset, cells):
        if (found := re.search(r"([.,])\d+([eE][-+]?\d+)?$", text)) and not _DECIMAL_OR_THOUSANDS.fullmatch(text):
            repeated = text.count(found[1]) > 1  # Then it marks thousands, and the other one decimals.
            marks.add(".,".replace(found[1], "") if repeated else found[1])
    return marks


def number(cell: str, marks: Collection[str] = (), unit: str = "", otherwise: str = "") -> float:
    """A cell's number. `marks` are the table's decimal marks, and `unit` is the column's, if that is dB or dBm.

    1,234 is read only where the table shows what its comma means, or in dB, where there are no thousands.
    `otherwise` tells what to write in this column where there is no number to give.
    """
    if len(cell) > 1000:
        raise ValueError(f"{cell!r:.40} is far too long for a number.")
    if _PLAIN.fullmatch(cell) and "," not in marks:
        return float(cell)
    text = re.sub(r"^([-+]) ", r"\1", untypeset(cell))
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
        raise ValueError(f"{cell!r:.40} is no number. Write a finite one{otherwise and ', or '}{otherwise}.")
    return float(text)


def is_number(cell: str) -> bool:
    try:
        number(cell, unit="db")
    except ValueError:
        return False
    return True


def is_minus_infinity(cell: str) -> bool:
    return untypeset(cell).lower() in ("-inf", "-infinity", "-∞")


def complex_number(cell: str, marks: Collection[str] = (), otherwise: str = "") -> complex:
    """A real number, or a complex one as Python, MATLAB, Julia or a spreadsheet writes it: (0.3-0.4j) or 0.3 - 0.4i."""
    if not cell.endswith(("i", "j", "I", "im", ")")):
        return complex(number(cell, marks, otherwise=otherwise))
    text = untypeset(cell).replace(" ", "").replace("+-", "-").replace("*", "").lower().replace("im", "i")
    try:
        return complex(re.sub(r"i(?=\)?$)", "j", text.replace(",", ".") if text.endswith(("i", "j", "j)")) else text))
    except ValueError:
        raise ValueError(f"{cell!r:.40} is no complex number. Write one as 0.3-0.4j.") from None


def unit_of(key: str) -> str:
    """The unit with which a key ends, if that is db or dbm."""
    return key.rpartition("_")[2] if key.endswith(("_db", "_dbm")) else ""


def coordinates(cell: str, marks: Collection[str]) -> list[float]:
    """A position in one cell: `-15 3`, `[-15, 3]` or `-15,5; 3`."""
    text = untypeset(cell).strip("[]() ")
    parts = text.split(";") if ";" in text else re.split(",? ", text) if " " in text else text.split(",")
    return [number(part.strip(), marks) for part in parts]


@lru_cache(maxsize=4096)
def node(cell: str) -> str:
    """One spelling for a node or radio channel: 7, 07 and the 7.0 of a data frame are the same."""
    text = untypeset(visible(name(cell)))
    if _SCIENTIFIC.fullmatch(text) and float(text).is_integer():
        return str(int(float(text)))
    return found[1] if (found := re.fullmatch(r"\+?0*(\d+)([.,]0*)?", text, re.ASCII)) else text.lower()


@lru_cache(maxsize=32_768)
def name(cell: str) -> str:
    """A name in one Unicode form. numpy.savetxt writes the name 7 as 7.000000000000000000e+00."""
    if _SAVED_BY_NUMPY.fullmatch(cell) and float(cell).is_integer():
        return str(int(float(cell)))
    return unicodedata.normalize("NFC", cell)


def visible(text: str) -> str:
    """The text as it looks: without the characters that show as nothing, and with one kind of space."""
    if not text.isascii():
        text = _BLANK_MARKS.sub("", "".join(each for each in text if unicodedata.category(each) != "Cf"))
    return " ".join(text.split())


def lookalikes(names: Iterable[str]) -> list[list[str]]:
    """The groups of names that differ only by invisible characters."""
    groups: dict[str, list[str]] = {}
    for each in names:
        groups.setdefault(visible(each), []).append(each)
    return [group for group in groups.values() if len(group) > 1]


def heading_words(heading: str) -> list[str]:
    """The words of a heading, whatever its case and punctuation: `Gain to relay (dB)` has those of gain_to_relay_db."""
    text = unicodedata.normalize("NFKC", heading[:100]).translate(_TYPESET).casefold()
    return [word for word in re.split(r"[\W_]+", text) if word not in ("", "in", "linear")]
