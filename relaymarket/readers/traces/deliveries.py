"""The columns beside a strength that can say that nothing arrived. Some radios then repeat their last strength."""

import re
from functools import lru_cache

from relaymarket.readers.files import cells
from relaymarket.readers.traces.link_columns import PERCENT

_DEAD = ("lost", "down", "dead", "offline", "timeout", "fail", "failed", "unreachable", "disconnected")


@lru_cache(maxsize=1024)
def none_delivered(pdr: str) -> bool:
    return bool(re.fullmatch(r"0+([.,]0*)?(e[-+]?\d+)? ?%?|false|no", cells.untypeset(pdr).lower()))


def is_dead(status: str) -> bool:
    return status.lower() in _DEAD


class ErrorRates:
    """Reads a column of packet error rates, in which a bare 1 may be everything or one per cent."""

    def __init__(self, heading: str) -> None:
        self._in_percent = "%" in heading or not set(PERCENT).isdisjoint(cells.heading_words(heading))
        self._has_one = self._has_more = False

    def all_lost(self, cell: str) -> bool:
        written = cell.removesuffix("%").strip()
        if not written or not cells.is_number(written):
            return False
        rate = cells.number(written, unit="db")
        if self._in_percent or cell.endswith("%"):
            return rate == 100
        self._has_one |= rate == 1
        self._has_more |= rate > 1
        if self._has_one and self._has_more:
            raise ValueError("this column has a 1 and larger numbers. If it is in per cent, add % to its heading.")
        return rate in (1, 100)
