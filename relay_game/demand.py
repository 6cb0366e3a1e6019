"""Lemma 1: the power that a user would buy at a price, if it had the relay to itself."""

import numpy as np
from numpy.typing import ArrayLike

from relay_game.link import as_floats
from relay_game.market import Floats, PerMarket, Users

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
    """The ideal powers. Nothing cancels but b − price, which is exact, and no step can rise with the price."""
    root = np.sqrt(price) + ROOT_OF_FREE
    wanted: Floats = np.maximum(users.b - price, 0.0) / ((users.root + root) * root) * users.width
    capped: Floats = np.minimum(wanted, budget)
    return capped
