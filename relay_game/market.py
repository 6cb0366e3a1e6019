"""How the solver holds one market, or many side by side.

Inside the solver users lie on the first axis. A number per market then broadcasts over its users as it stands, whether
it is a scalar for one market or a row for many, so one piece of code serves both.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Indices = NDArray[np.intp]
type PerMarket = Any  # a scalar for one market, a row for many

SMALLEST, LARGEST = 1e-30, 1e30  # of a, b and the budget; in between, no formula overflows or underflows
HIGHEST_PRICE = LARGEST**2  # the largest multiple of the largest optimal price, which a later round may hold
FINITE = float(np.finfo(np.float64).max)
EPSILON = 2.0**-52
TINY = 1e-300  # keeps 0/0 at 0; far below any divisor that values in range can make


class Users(NamedTuple):
    """The users as the paper's water-filling sees them. One without a link has b = 0 and a width of 1."""

    b: Floats
    root_b: Floats
    width: Floats  # a/b, the power that buys half of a

    @classmethod
    def of(cls, a: Floats, b: Floats) -> Users:
        linked = a * b
        if np.count_nonzero(linked) == linked.size:
            return cls(b=b, root_b=np.sqrt(b), width=a / b)
        b = np.where(linked, b, 0.0)
        return cls(b=b, root_b=np.sqrt(b), width=np.divide(a, b, out=np.ones_like(b), where=b > 0))


class Allocation(NamedTuple):
    """What a scheme returns. Where they are left out, `solve` charges the price for each grant, and works out k."""

    grants: Floats
    payments: Floats | None = None
    k: PerMarket | None = None
