"""Finds many roots at once, by Newton's method inside a bracket."""

from collections.abc import Callable
from typing import Any

import numpy as np

from relay_game.market import EPSILON

TOLERANCE = 1e-9  # One more step is taken from a relative error this small, which leaves only rounding.
TRUSTED_STEPS = 12  # After these, every second step halves the bracket, so that a kink cannot stall the search.
MOST_STEPS = 400


def find_root(error_at: Callable[[Any], tuple[Any, Any]], low: Any, high: Any, start: Any) -> Any:
    """Where a rising function passes 0, between bounds that are not negative. It gives a relative error and its slope.

    To find a root that may lie at or beyond a bound, start at that bound.

    >>> round(float(find_root(lambda x: (x * x / 2 - 1, x), low=0.0, high=2.0, start=2.0)), 12)
    1.414213562373
    """
    x, finished = start, np.False_
    # A flat function or an empty market gives a step that is not finite, and the bracket is then halved instead.
    with np.errstate(all="ignore"):
        for count in range(MOST_STEPS):
            error, slope = error_at(x)
            below = error < 0
            low, high = np.where(below, x, low), np.where(below, high, x)
            step = error / slope
            newton = x - step
            size, rounding = abs(step), 2 * EPSILON * x
            # A long last step could pass a kink unseen, however small the error before it.
            arrived = (size <= rounding) | ((abs(error) <= TOLERANCE) & (size <= 100 * TOLERANCE * x))
            arrived |= high - low <= rounding
            better = np.fmin(np.fmax(newton, low), high)
            trusted = (low < newton) & (newton < high) & (count < TRUSTED_STEPS or count % 2 == 1)
            if not (usable := trusted | arrived | finished).all():
                better = np.where(usable, better, np.where(low > 0, np.sqrt(low) * np.sqrt(high), high / 16))
            x = np.where(finished, x, better)
            finished = finished | arrived
            if finished.all():
                break
    return x[()]
