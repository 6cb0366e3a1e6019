"""Finds where a falling function is zero, for a user that has no SciPy."""

from collections.abc import Callable

CLOSE_ENOUGH = 1e-13
LOWEST = 1e-200  # No market in range has a root below this.


def falling_root(excess: Callable[[float], float], high: float) -> float:
    """The x between 0 and `high` at which `excess`, a relative error, is zero. It is `high` if the root lies above.

    >>> round(falling_root(lambda x: 2e-40 / x**2 - 1, high=1.0) * 1e20, 9)
    1.414213562
    """
    # The root may be many decades down, so the search first walks down to it.
    low = high
    at_low = at_high = excess(high)
    while at_low < -CLOSE_ENOUGH and low > LOWEST:
        high, at_high = low, at_low
        low /= 8
        at_low = excess(low)
    if low == high or at_low <= CLOSE_ENOUGH:
        return low

    # The Illinois method: take the secant's root, and halve the weight of an end that stays put.
    old, at_old, new, at_new = low, at_low, high, at_high
    while True:
        x = new + (old - new) * (at_new / (at_new - at_old))
        at_x = excess(x)
        if abs(at_x) <= CLOSE_ENOUGH or abs(new - old) <= CLOSE_ENOUGH * x / 100:
            return x
        if (at_x > 0) == (at_new > 0):
            at_old /= 2
        else:
            old, at_old = new, at_new
        new, at_new = x, at_x
