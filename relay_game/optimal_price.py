"""Algorithm 1: the price at which the relay earns most."""

import numpy as np
from numpy.typing import ArrayLike

from relay_game.arguments import checked, checked_users
from relay_game.demand import ROOT_OF_FREE
from relay_game.market import FINITE, SMALLEST, Floats, PerMarket, Users, largest
from relay_game.ranking import ROUNDING, Ranking, rank

TIE = 1e-12  # peaks of revenue this close, relative, count as equal; the lowest price wins


def optimal_price(ranking: Ranking, budget: PerMarket, clearing_price: PerMarket) -> PerMarket:
    """Steps 3 to 6 (Proposition 1 and Theorem 1).

    The first i users pay s1·√λ − s2·λ, which peaks at the paper's c_i. Revenue is the largest of these curves, so it
    has no peak where two of them meet, and of the paper's interval ends only the clearing price can win.
    """
    b, s1, s2 = ranking
    c = (s1 / (s2 + s2)) ** 2
    prices = np.maximum(c, clearing_price)
    revenues = np.where(c > clearing_price, c * s2, clearing_price * budget)
    revenues *= prices <= b * (1 + ROUNDING)  # the group's last user has to buy at the group's price
    best = revenues >= largest(revenues) * (1 - TIE)
    return np.minimum.reduce(prices, where=best, initial=np.inf)


def revenue(a: ArrayLike, b: ArrayLike, budget: float, prices: ArrayLike) -> Floats:
    """What one market pays at each of many prices. By Lemma 4 it buys its demand or the budget, whichever is less.

    >>> revenue(a=[4], b=[1], budget=10, prices=[0, 0.25, 1]).tolist()
    [0.0, 1.0, 0.0]
    """
    a, b = checked_users(a=a, b=b)
    prices = checked("prices", prices, most=FINITE)
    budget = checked("budget", budget, least=SMALLEST)
    if a.ndim != 1 or b.ndim != 1 or np.ndim(budget):
        raise ValueError("revenue takes one market: a and b with one axis, and a single budget.")
    buys = a * b > 0
    if not buys.any():
        return np.zeros(np.shape(prices))
    b, s1, _ = rank(Users.of(a[buys], b[buys]), budget)
    # Demand is built up from positive steps between neighbouring b, because s1/√λ − s2 would cancel.
    at_b = np.append(0.0, np.cumsum(s1[:-1] * _rise(b[:-1], b[1:])))
    last = np.maximum(np.searchsorted(-b, -prices) - 1, 0)
    paid: Floats = prices * np.minimum(at_b[last] + s1[last] * _rise(b[last], np.minimum(prices, b[last])), budget)
    return paid


def _rise(high: Floats, low: Floats) -> Floats:
    """1/√low − 1/√high."""
    root_high, root_low = np.sqrt(high), np.sqrt(low) + ROOT_OF_FREE
    return (high - low) / (root_high * root_low * (root_high + root_low))
