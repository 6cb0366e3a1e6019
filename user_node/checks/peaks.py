"""Finds the top of a concave function from its values, for a user that has no SciPy."""

from collections.abc import Callable
from math import sqrt

GOLDEN = (sqrt(5) - 1) / 2


def peak(height: Callable[[float], float], low: float, high: float, precision: float = 1e-12) -> float:
    """Golden-section search, until the stretch is shorter than this share of its upper end.

    >>> round(peak(lambda x: -abs(x - 2), 1, 5), 9)
    2.0
    """
    left, right = high - GOLDEN * (high - low), low + GOLDEN * (high - low)
    at_left, at_right = height(left), height(right)
    while high - low > precision * high:
        if at_left >= at_right:
            high, right, at_right = right, left, at_left
            left = high - GOLDEN * (high - low)
            at_left = height(left)
        else:
            low, left, at_left = left, right, at_right
            right = low + GOLDEN * (high - low)
            at_right = height(right)
    return left if at_left >= at_right else right
