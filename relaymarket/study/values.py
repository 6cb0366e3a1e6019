"""Reads `--vary KEY=VALUES` and `--set KEY=VALUE`."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any, cast

import msgspec

from protocol.errors import BadInput
from protocol.rule_names import names_rule

MAX_VALUES = 1000

Value = int | float | str | list[Any] | dict[str, Any]

# A user's or a relay's name may hold "=", and so may a value.
_KEY = re.compile(r"\s*((?:users|relays)\..*?\.\w+|[^=]*?)\s*=(.*)", re.DOTALL)
_MARKS = re.compile(r""""(?:[^"\\]|\\.)*"|(?<!\w)'[^']*'|[][{},]""")  # A quoted text is skipped whole.


def read_varied(texts: Sequence[str]) -> dict[str, list[Value]]:
    """Each `--vary`."""
    varied = dict(map(read_vary, texts))
    if len(varied) < len(texts):
        raise BadInput("--vary names a key twice. Give all its values in one list.")
    return varied


def read_vary(text: str) -> tuple[str, list[Value]]:
    """The key, and the values of a list whose items are single values or ranges FIRST:LAST[:STEP]."""
    key, listed = _split("--vary", text, "relay.power_db=10,20,30")
    values: list[Value] = []
    for item in _items(listed):
        if not item.strip():
            raise BadInput(f"--vary {text}: a value is missing. Put one comma between each two values.")
        # A range in another spelling, such as 2-10 or 2..10, also goes to `_read_range`, which shows the right one.
        like_range = ":" in item or re.fullmatch(r"[-\d. ]*\d ?(-|–|\.\.) ?-?\d[\d. ]*", item)
        is_range = like_range and not names_rule(item.strip()) and not _is_enclosed(item)
        values += _read_range(item) if is_range else [_read_value(item)]
    if len(values) > MAX_VALUES:
        raise BadInput(f"--vary {key} has {len(values):,} values. Give at most {MAX_VALUES:,}.")
    return key, [value for place, value in enumerate(values) if value not in values[:place]]


def read_set(text: str) -> tuple[str, Value]:
    key, value = _split("--set", text, "relay.reprice_every=5")
    return key, _read_value(value)


def _split(flag: str, text: str, example: str) -> tuple[str, str]:
    found = _KEY.match(text.replace("−", "-"))
    if not found or not found[1] or not found[2].strip():
        raise BadInput(f"{flag} {text}: a key and its value are needed. Write them as in {flag} {example}.")
    return found[1], found[2]


def _items(listed: str) -> list[str]:
    """A comma inside brackets, braces or quotes belongs to its value."""
    items, start, depth = [], 0, 0
    for mark in _MARKS.finditer(listed):
        depth += (mark[0] in "[{") - (mark[0] in "]}")
        if mark[0] == "," and depth <= 0:
            items.append(listed[start : mark.start()])
            start = mark.end()
    return [*items, listed[start:]]


def _is_enclosed(text: str) -> bool:
    return text.strip().startswith(("[", "{", '"', "'"))


def _read_value(text: str) -> Value:
    """A value as a scenario writes it, where a text needs no quotes. The scenario judges it."""
    if _is_enclosed(text):
        with suppress(msgspec.DecodeError, RecursionError):
            return cast(Value, msgspec.toml.decode(f"value = {text}")["value"])
    if found := re.fullmatch(r"\s*\[([^\[\]]*,[^\[\]]*)\]\s*", text):  # TOML refuses [.5, 1] and [a, b].
        return [_read_value(part) for part in _items(found[1])]
    if text.strip() in ("true", "false"):
        return text.strip() == "true"
    for number in int, float:
        with suppress(ValueError, OverflowError):
            if math.isfinite(value := number(text)):
                return value
    return text.strip()


def _read_range(text: str) -> list[Value]:
    parts = [_read_value(part) for part in text.split(":")]
    if not 2 <= len(parts) <= 3 or any(isinstance(part, str | list | dict) for part in parts):
        raise BadInput(f"--vary: {text} is no range. Write FIRST:LAST or FIRST:LAST:STEP, such as 10:40:5.")
    first, last, step = (Decimal(str(part)) for part in [*parts, 1][:3])  # in decimal, 0:1:0.1 has 0.3 and ends at 1
    if not step or not 0 <= (last - first) / step < MAX_VALUES:
        raise BadInput(f"--vary: {text} must lead from its first value to its last in under {MAX_VALUES:,} steps.")
    number = int if all(isinstance(part, int) for part in parts) else float
    return [number(first + index * step) for index in range(int((last - first) / step) + 1)]
