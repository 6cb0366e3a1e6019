"""Lemma 5: the price at which the users' demand meets the budget, the paper's b_lb. Step 2 of Algorithm 1."""

import numpy as np

from relay_game.demand import demand
from relay_game.market import EPSILON, PerMarket, Users, anywhere, largest, total
from relay_game.ranking import Ranking


def clearing_price(users: Users, ranking: Ranking, budget: PerMarket) -> PerMarket:
    """The largest (s1/(budget + s2))², rounded up until the demand that users work out from it fits the budget.

    True demand is the largest of the groups' demands, so no search for the paper's M is needed.
    """
    price = largest(ranking.s1 / (budget + ranking.s2)) ** 2
    # A budget that is nothing beside a/b rounds the price up to the best b, where nobody would buy.
    price = np.minimum(price, ranking.b[0] * (1 - EPSILON / 2))
    step = price * EPSILON
    while anywhere(over := total(demand(users, budget, price)) > budget):
        price = price + step * over
        step = step * 2
    return price
