"""The ≈ and ≲ of docs/protocol.md, section 7."""

from math import isclose

TOLERANCE = 1e-9


def near(x: float, y: float) -> bool:
    return isclose(x, y, rel_tol=TOLERANCE)


def at_most(x: float, y: float) -> bool:
    return x <= y or near(x, y)
