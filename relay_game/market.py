"""How the solver holds one market, or many side by side.

Inside the solver users lie on the first axis. A number per market then broadcasts over its users as it stands, whether
it is a scalar for one market or a row for many, so one piece of code serves both.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
PerMarket: TypeAlias = Any  # a scalar for one market, a row for many

SMALLEST, LARGEST = 1e-30, 1e30  # of a, b and the budget; in between, no formula overflows or underflows
FINITE = float(np.finfo(np.float64).max)
EPSILON = 2.0**-52
TINY = 1e-300  # keeps 0/0 at 0; far below any divisor that values in range can make
PAIRWISE_FROM = 8  # NumPy adds fewer terms than this in order, and more in pairs
BLOCK = 8192  # users, over all markets, that are worked on at a time, so that their arrays stay in the cache


class Users(NamedTuple):
    """The users as the paper's water-filling sees them. One without a link has b = 0 and any positive width."""

    b: Floats
    root: Floats  # √b
    width: Floats  # a/b, the power that buys half of a

    @classmethod
    def of(cls, a: Floats, b: Floats) -> "Users":
        linked = a * b
        if np.count_nonzero(linked) == linked.size:
            return cls(b, np.sqrt(b), a / b)
        b = np.where(linked, b, 0.0)
        return cls(b, np.sqrt(b), np.divide(a, b, out=np.ones_like(b), where=b > 0))


def total(powers: Floats) -> PerMarket:
    """Each market's sum, to the last bit what `np.sum` gives for that market alone."""
    if powers.ndim == 1 or len(powers) < PAIRWISE_FROM:
        return np.add.reduce(powers)
    return np.add.reduce(np.ascontiguousarray(powers.T), axis=1)


def largest(values: NDArray[Any]) -> PerMarket:
    """Each market's largest value. For one market `argmax` is several times faster than `max`."""
    return values[values.argmax()] if values.ndim == 1 else np.maximum.reduce(values)


def anywhere(holds: PerMarket) -> bool:
    """Whether something holds in any market. For one market this is many times faster than `np.any`."""
    return bool(holds.any() if isinstance(holds, np.ndarray) else holds)


def within_budget(grants: Floats, budget: PerMarket) -> Floats:
    """The grants, less whatever rounding has put their sum over the budget."""
    while anywhere((sold := total(grants)) > budget):
        grants = grants * (budget / np.maximum(sold, budget) - EPSILON * (sold > budget))
    return grants
