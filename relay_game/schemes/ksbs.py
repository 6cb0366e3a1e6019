"""Lemmas 3 and 4: the Kalai-Smorodinsky bargaining solution, which is the paper's scheme.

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

from itertools import repeat

import numpy as np

from relay_game.arrays import BLOCK, anywhere, total, total_product, within_budget
from relay_game.book import Market
from relay_game.general import sharing
from relay_game.general.closed_form import PaperValuation
from relay_game.market import TINY, Allocation, Floats, PerMarket
from relay_game.scheme import Scheme

TOLERANCE = 1e-15  # of the budget: what the last Newton step may leave over
HANDFUL = 10  # users; among no more, plain floats are faster than arrays
FEW_USERS = 100  # among fewer, picking out the buyers takes longer than it saves


def allocate(market: Market) -> Allocation:
    """Where the budget covers every ideal power, those are the grants and k is 1 (Lemma 4). Otherwise users bargain."""
    ideal, budget, price = market.ideal, market.budget, market.price
    wanted = total(ideal)
    scarce = wanted > budget
    if not anywhere(scarce):
        return Allocation(ideal.copy(), k=1.0)
    if not isinstance(market.valuation, PaperValuation):
        return sharing.kalai_smorodinsky(market)
    b, width = market.valuation.entry, market.valuation.width
    if ideal.ndim == 1 and len(ideal) <= HANDFUL:
        # Each user is a group of its own.
        users = zip(b.tolist(), width.tolist(), ideal.tolist(), repeat(float(price)))
        k, agreed = bargain([Buyers(*user) for user in users], float(wanted), float(budget))
        grants = np.array(agreed)
    elif ideal.ndim == 1 and len(ideal) < FEW_USERS:
        k, [grants] = bargain([Buyers(b, width, ideal, price)], wanted, budget)
    elif ideal.ndim == 1:
        # Of a long market only the buyers take part, in groups that fit the cache.
        grants = ideal.copy()
        (buyers,) = (ideal > 0).nonzero()
        parts = [buyers[first : first + BLOCK] for first in range(0, len(buyers), BLOCK)]
        k, agreed = bargain([Buyers(b[part], width[part], ideal[part], price) for part in parts], wanted, budget)
        for part, powers in zip(parts, agreed, strict=True):
            grants[part] = powers
    else:
        # Of a batch only the markets that are short of power take part.
        everyone = Buyers(*(values.compress(scarce, axis=-1) for values in (b, width, ideal, price)))
        k, grants = np.ones_like(wanted), ideal.copy()
        k[scarce], [grants[:, scarce]] = bargain([everyone], wanted[scarce], budget[scarce])
    return Allocation(within_budget(np.minimum(grants, ideal, out=grants), budget), k=k)


class Buyers:
    """The coefficients of some users' quadratics, or as plain floats those of one user."""

    def __init__(self, b: Floats, width: Floats, ideal: Floats, price: PerMarket) -> None:
        self.ideal = ideal
        self.x = ideal / width
        price_x = price * self.x
        one_plus_x = 1.0 + self.x
        self.c = price_x * one_plus_x / (abs(b - price - price_x) + TINY)
        self.e_at_0 = 1.0 - self.c
        self.e_slope = self.e_at_0 + self.x
        self.c_times_one_plus_x = self.c * one_plus_x
        self.c_plus_one_plus_x = self.c + one_plus_x

    def shares(self, v: PerMarket) -> tuple[Floats, Floats]:
        """y, and the square root in its formula."""
        e = self.e_slope * v + self.e_at_0
        root = (e * e + self.c_times_one_plus_x * (4 * v * (1 + v))) ** 0.5
        return 2.0 / (self.c * (2 + 2 * v) + e + root), root


def bargain(groups: list[Buyers], wanted: PerMarket, budget: PerMarket) -> tuple[PerMarket, list[Floats]]:
    """k and each group's grants, where the power wanted is over the budget."""
    # Start where a market of uncapped buyers with the mean x would end. By Jensen's inequality that v is too low.
    mean_x = sum([total_product(group.ideal, group.x) for group in groups]) / wanted
    covered = budget / wanted
    v = ((wanted - budget) / wanted) ** 2 / (covered * (2 - covered + mean_x))
    while True:
        sold = falls_by = 0.0
        for group in groups:
            y, root = group.shares(v)
            sold += total_product(group.ideal, y)
            falls_by += total_product(group.ideal, (group.c_plus_one_plus_x - group.c * y) / root * y)
        excess = sold / budget - 1
        excess = (excess + abs(excess)) / 2  # rounding can make it negative, and v must never fall
        step = excess * sold / falls_by
        # The step leaves an excess of about excess·step/v.
        unfinished = (excess > TOLERANCE) & (excess * step > TOLERANCE * v)
        v = v + step
        if not anywhere(unfinished):
            return 1 / (1 + v), [group.ideal * group.shares(v)[0] for group in groups]


SCHEME = Scheme(name="ksbs", title="KSBS", allocate=allocate)
