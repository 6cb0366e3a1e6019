"""Lemma 1: the power that a user would buy at a price, and what a whole market then pays."""

import numpy as np
from numpy.typing import ArrayLike

from relay_game.arguments import checked, checked_users
from relay_game.arrays import falling_order, running_sum
from relay_game.link import as_floats
from relay_game.market import FINITE, SMALLEST, Floats, PerMarket, Users

# Stands in for the root of a price of 0. Long before that, every user in range asks for the whole budget.
ROOT_OF_FREE = 1e-150


def ideal_power(a: ArrayLike, b: ArrayLike, budget: ArrayLike, price: ArrayLike) -> Floats:
    """(a/b)(√(b/price) − 1), held between 0 and the budget. Arguments broadcast.

    >>> ideal_power(a=[4, 4, 0], b=[1, 0.2, 1], budget=10, price=0.25).tolist()
    [4.0, 0.0, 0.0]
    """
    a, b, budget, price = as_floats(a, b, budget, price)
    return demand(Users.of(a, b + np.zeros_like(a)), budget, price)


def demand(users: Users, budget: PerMarket, price: PerMarket) -> Floats:
    """The ideal powers. Written so, they keep their digits at a price just under b, and never rise with the price."""
    root = np.sqrt(price) + ROOT_OF_FREE
    wanted: Floats = np.maximum(users.b - price, 0.0) / ((users.root_b + root) * root) * users.width
    capped: Floats = np.minimum(wanted, budget)
    return capped


def level_rise(high: Floats, low: Floats) -> Floats:
    """1/√low − 1/√high, without cancelling. As the price falls from high to low, a buyer wants a/√b times this more."""
    root_high, root_low = np.sqrt(high) + ROOT_OF_FREE, np.sqrt(low) + ROOT_OF_FREE
    return (high - low) / (root_high + root_low) / root_high / root_low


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
    if not len(a):
        return np.zeros(np.shape(prices))
    users = Users.of(a, b)
    order = falling_order(users.b)
    b, s1 = users.b[order], running_sum((users.width * users.root_b)[order])
    # Demand is built up from positive steps between neighbouring b, because s1/√λ − s2 would cancel.
    wanted_at_b = np.append(0.0, np.cumsum(s1[:-1] * level_rise(b[:-1], b[1:])))
    last_buyer = np.maximum(np.searchsorted(-b, -prices) - 1, 0)
    wanted_since = s1[last_buyer] * level_rise(b[last_buyer], np.minimum(prices, b[last_buyer]))
    paid: Floats = prices * np.minimum(wanted_at_b[last_buyer] + wanted_since, budget)
    return paid
