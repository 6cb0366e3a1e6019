"""Step 1 of Algorithm 1: users in order of falling b, with the two sums that every later step needs."""

from typing import NamedTuple

import numpy as np

from relay_game.market import LONG, Floats, PerMarket, Users

ROUNDING = 1e-12  # relative; more than the sums can be wrong by


class Ranking(NamedTuple):
    """At a price λ the first i users together want s1[i]/√λ − s2[i], if each of them buys."""

    b: Floats
    s1: Floats  # running sum of a/√b
    s2: Floats  # running sum of a/b


def rank(users: Users) -> Ranking:
    order = users.b.argsort(axis=0)[::-1]
    b, root, width = users.take(order if order.ndim == 1 else (order, np.arange(order.shape[1])))
    return Ranking(b, running_sum(width * root), running_sum(width))


def contenders(users: Users, budget: PerMarket) -> Users:
    """A long market without most of those who buy nothing at the clearing price, so that there is less to sort.

    The price at which any group's straight-line demand meets the budget is a lower bound on the clearing price.
    """
    while users.b.ndim == 1 and len(users.b) > LONG:
        bound = ((users.width * users.root).sum() / (budget + users.width.sum())) ** 2
        (kept,) = (users.b >= bound * (1 - ROUNDING)).nonzero()
        if len(kept) > 0.75 * len(users.b):
            break
        users = users.take(kept)
    return users


def running_sum(terms: Floats) -> Floats:
    """In extended precision where the terms are many, because the error of a running sum grows with its length."""
    if len(terms) > LONG:
        return np.add.accumulate(terms, dtype=np.longdouble).astype(np.float64)
    return np.add.accumulate(terms)
