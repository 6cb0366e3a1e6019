"""Checks the values that people write in flags, files and arguments."""

import math
from collections.abc import Collection
from difflib import get_close_matches
from numbers import Real

from protocol.errors import BadInput


class BadKey(BadInput):
    """One key is wrong or missing. Whoever read the keys knows where that one was written."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key, self.problem = key, problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}"


def read_number(key: str, value: object) -> float:
    """The value as a float, if it is a finite number. Neither a boolean nor text is one."""
    if type(value) is not float:
        if isinstance(value, bool) or not isinstance(value, Real):
            remedy = "Write a number, without quotes or a unit." if isinstance(value, str) else "Write a number."
            raise BadKey(key, f"{value!r:.40} is no number. {remedy}")
        try:
            value = float(value)
        except OverflowError:
            value = math.inf
    if not math.isfinite(value):
        raise BadKey(key, f"{value} is not finite. Write a finite number.")
    return value + 0.0  # never -0.0


def read_count(key: str, value: object, least: int, most: int) -> int:
    number = read_number(key, value)
    count = value if isinstance(value, int) else int(number)
    if not number.is_integer() or not least <= count <= most:
        raise BadKey(key, f"{value!s:.40} will not do. Write a whole number from {least} to {most:,}.")
    return count


def read_ratio(key: str, value: object, remedy: str = "Give a plain ratio, not dB.") -> float:
    if (number := read_number(key, value)) < 0:
        raise BadKey(key, f"{number:g} is negative. {remedy}")
    return number


def nearest_key(key: str, known: Collection[str], likeness: float = 0.6) -> str | None:
    """The known key that was probably meant."""
    return next(iter(get_close_matches(key[:100].lower(), known, n=1, cutoff=likeness)), None)
