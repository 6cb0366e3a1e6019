"""Checks the values that people write in flags, files and arguments."""

import math
from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from protocol.errors import BadInput


class BadKey(BadInput):
    """One key is wrong or missing. Whoever read the keys knows where that one was written."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key, self.problem = key, problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}"


def flag_of(key: str) -> str:
    return "--" + key.replace("_", "-")


def read_number(key: str, value: object, least: float = -math.inf, most: float = math.inf) -> float:
    """The value as a float, if it is a finite number within the bounds. A boolean or a text is no number."""
    number = value if type(value) is float else _as_float(key, value)
    if not math.isfinite(number):
        raise BadKey(key, f"{number} is not finite. Write a finite number.")
    if not least <= number <= most:
        raise BadKey(key, f"{number:g} is out of range. Give a number from {least:g} to {most:g}.")
    return number + 0.0  # Adding zero turns -0.0 into 0.0.


def read_count(key: str, value: object, least: int, most: int) -> int:
    """The value as an int, if it is a whole number within the bounds. 2.0 counts as 2."""
    number = read_number(key, value)
    count = int(value) if isinstance(value, Integral) else int(number)
    if not number.is_integer() or not least <= count <= most:
        raise BadKey(key, f"{value!s:.40} will not do. Write a whole number from {least} to {most:,}.")
    return count


def read_ratio(key: str, value: object, remedy: str = "Give a plain ratio, not dB.") -> float:
    """The value as a float, if it is not negative. A negative ratio is most often a value in dB."""
    number = read_number(key, value)
    if number < 0:
        raise BadKey(key, f"{number:g} is negative. {remedy}")
    return number


def read_switch(key: str, value: object) -> bool:
    """The value, if it is true or false."""
    if not isinstance(value, bool):
        raise BadKey(key, f"{value!r:.40} will not do. Write true or false, without quotes.")
    return value


def number_setting(name: str, value: Any, least: float, most: float) -> float:
    """A node's setting as a float. A script may give it as anything that converts to one."""
    try:
        return read_number(name, float(value), least, most)
    except TypeError, ValueError:
        raise BadInput(f"{name} is {value}. Give a number from {least:g} to {most:g}.") from None


def count_setting(name: str, value: object, least: int, most: int) -> int:
    """A node's setting as an int."""
    try:
        return read_count(name, value, least, most)
    except BadKey:
        raise BadInput(f"{flag_of(name)[2:]} is {value}. Give a whole number from {least} to {most:,}.") from None


def nearest_key(key: str, known: Collection[str], likeness: float = 0.6) -> str | None:
    """The known key that was probably meant."""
    return next(iter(get_close_matches(key[:100].lower(), known, n=1, cutoff=likeness)), None)


def _as_float(key: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        remedy = "Write a number, without quotes or a unit." if isinstance(value, str) else "Write a number."
        raise BadKey(key, f"{value!r:.40} is no number. {remedy}")
    try:
        return float(value)
    except OverflowError:
        return math.inf
