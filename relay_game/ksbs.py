"""Lemmas 3 and 4: the Kalai-Smorodinsky bargain, when the ideal powers add up to more than the budget.

Every buyer gets the same share k of its ideal surplus, with the least power that does so. Write

    x = ideal·b/a
    c = price·x(1 + x)/(b − price − price·x)     1 for an ideal below the budget; less for one that is capped
    v = (1 − k)/k                                surplus lost for each unit kept

Then y = grant/ideal is the smaller root of c(1 + v)y² − (1 + c + (1 + c + x)v)y + 1 = 0. With
e = 1 − c + (1 − c + x)v, that is

    y = 2/(2c(1 + v) + e + √(e² + 4c(1 + x)v(1 + v)))

No term is negative, so every grant keeps its digits however small it is beside the others.

1/y is concave in v, and so is the reciprocal of the sum of the grants. Newton's method on that reciprocal therefore
climbs to the answer from any lower bound and never passes it: it needs no bracket.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from relay_game.market import BLOCK, TINY, Floats, PerMarket, Users, anywhere, total, within_budget

TOLERANCE = 1e-15  # of the budget: what the last Newton step may leave over


def allocate(users: Users, ideal: Floats, budget: PerMarket, price: PerMarket) -> tuple[PerMarket, Floats]:
    """k and the grants. Where the budget covers every ideal power, those are the grants and k is 1 (Lemma 4)."""
    wanted = total(ideal)
    short = wanted > budget
    k, grants = short * 0.0 + 1.0, ideal.copy()
    if not anywhere(short):
        return k, grants
    if ideal.ndim == 1:
        (buyers,) = (ideal > 0).nonzero()
        parts = [buyers[first : first + BLOCK] for first in range(0, len(buyers), BLOCK)]
        groups = [Buyers(users.b[part], users.width[part], ideal[part], price) for part in parts]
        k, agreed = bargain(groups, wanted, budget, np.ndarray.dot)
        for part, powers in zip(parts, agreed, strict=True):
            grants[part] = powers
    else:
        b, width, asked, price = (values.compress(short, axis=-1) for values in (users.b, users.width, ideal, price))
        k[short], (grants[:, short],) = bargain(
            [Buyers(b, width, asked, price)], wanted[short], budget[short], partial(np.einsum, "um,um->m")
        )
    return k, within_budget(np.minimum(grants, ideal, out=grants), budget)


class Buyers:
    """The quadratics of some of a market's users: arrays for a group, or plain floats for one user."""

    def __init__(self, b: Any, width: Any, ideal: Any, price: PerMarket) -> None:
        self.ideal = ideal
        self.x = x = ideal / width
        paid, grown = price * x, 1.0 + x
        self.c = c = paid * grown / (abs(b - price - paid) + TINY)
        self.capped = 1.0 - c
        self.tilt, self.cross, self.slope = self.capped + x, c * grown, c + grown

    def fractions(self, v: PerMarket) -> tuple[Any, Any]:
        """y, and the root of the discriminant."""
        e = self.tilt * v + self.capped
        root = (e * e + self.cross * (4 * v * (1 + v))) ** 0.5
        return 2.0 / (self.c * (2 + 2 * v) + e + root), root


def bargain(
    groups: list[Buyers], wanted: PerMarket, budget: PerMarket, dot: Callable[[Any, Any], PerMarket]
) -> tuple[PerMarket, list[Any]]:
    """k and each group's grants, where the power wanted is over the budget. `dot` sums products over a group."""
    # Start where a market of uncapped buyers with the mean x would end. By Jensen's inequality that is too low.
    mean_x = sum([dot(group.ideal, group.x) for group in groups]) / wanted
    covered = budget / wanted
    v = ((wanted - budget) / wanted) ** 2 / (covered * (2 - covered + mean_x))
    while True:
        sold = falls_by = 0.0
        for group in groups:
            y, root = group.fractions(v)
            sold = sold + dot(group.ideal, y)
            falls_by = falls_by + dot(group.ideal, (group.slope - group.c * y) / root * y)
        over = (sold / budget - 1) * (sold > budget)
        step = over * sold / falls_by
        far = (over > TOLERANCE) & (over * step > TOLERANCE * v)  # the step leaves about over·step/v
        v = v + step
        if not anywhere(far):
            return 1 / (1 + v), [group.ideal * group.fractions(v)[0] for group in groups]
