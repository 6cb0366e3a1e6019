"""Lemmas 3 and 4: the Kalai-Smorodinsky bargain, when the ideal powers add up to more than the budget.

Every buyer gets the same share k of its ideal surplus, with the least power that does so. Write

    x = ideal·b/a
    c = price·x(1 + x)/(b − price − price·x)     1 for an ideal below the budget; less for one that is capped
    v = (1 − k)/k                                surplus lost for each unit kept

Then y = grant/ideal is the smaller root of c(1 + v)y² − (1 + c + (1 + c + x)v)y + 1 = 0. Its discriminant is a
polynomial in v with no negative term, so every grant keeps its digits however small it is beside the others.

1/y is concave in v, and so is the reciprocal of the sum of the grants. Newton's method on that reciprocal therefore
climbs to the answer from any lower bound and never passes it: it needs no bracket.
"""

import numpy as np

from relay_game.market import LONG, TINY, Floats, PerMarket, Users, anywhere, total, within_budget

TOLERANCE = 1e-15  # of the budget: what the last Newton step may leave over


def bargain(users: Users, ideal: Floats, budget: PerMarket, price: PerMarket) -> tuple[PerMarket, Floats]:
    """k and the grants, for markets whose demand is over the budget."""
    x = ideal / users.width
    paid, grown = price * x, 1.0 + x
    c = paid * grown / np.maximum(users.b - price - paid, TINY)
    # The middle coefficient is start + slope·v, and the discriminant d0 + d1·v + d2·v².
    start, slope, capped = 1.0 + c, grown + c, 1.0 - c
    cross, tilt = 4.0 * c * grown, capped + x
    d0, d1, d2 = capped * capped, (capped + capped) * tilt + cross, tilt * tilt + cross

    v = _lower_bound(ideal, x, budget)
    close = False
    while True:
        root = np.sqrt((d2 * v + d1) * v + d0)
        y = 2.0 / (slope * v + start + root)
        grants = ideal * y
        if close:
            return 1 / (1 + v), grants
        sold = np.add.reduce(grants)
        over = np.maximum(sold / budget - 1, 0.0)
        step = over * sold / np.add.reduce((slope - c * y) / root * grants)
        close = not anywhere(over * step > TOLERANCE * v)  # the step's second-order term
        v = v + step


def _lower_bound(ideal: Floats, x: Floats, budget: PerMarket) -> PerMarket:
    """The v of a market whose buyers are all uncapped and have the mean x. By Jensen's inequality it is too low."""
    wanted = total(ideal)
    mean_x = np.add.reduce(ideal * x) / wanted
    y = budget / wanted
    return ((wanted - budget) / wanted) ** 2 / (y * (2 - y + mean_x)) + TINY


def allocate(users: Users, ideal: Floats, budget: PerMarket, price: PerMarket) -> tuple[PerMarket, Floats]:
    """k and the grants. Where the budget covers every ideal power, those are the grants and k is 1 (Lemma 4)."""
    short = total(ideal) > budget
    k, grants = short * 0.0 + 1.0, ideal.copy()
    if not anywhere(short):
        return k, grants
    if ideal.ndim > 1:
        part = np.s_[:, short]
        k[short], grants[part] = bargain(users.take(part), ideal[part], budget[short], price[short])
    elif np.count_nonzero(ideal) < 0.9 * len(ideal) - LONG:
        (buyers,) = (ideal > 0).nonzero()
        k, grants[buyers] = bargain(users.take(buyers), ideal[buyers], budget, price)
    else:
        k, grants = bargain(users, ideal, budget, price)
    return k, within_budget(np.minimum(grants, ideal), budget)
