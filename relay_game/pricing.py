"""The paper's Algorithm 1, step by step: the price at which the relay earns most.

At a price λ the first i users, if each of them buys, want s1/√λ − s2 of power and pay s1·√λ − s2·λ for it. Here s1
and s2 are the sums over those users of a/√b and a/b.

>>> users = Users.of(a=np.array([4.0, 4.0]), b=np.array([0.04, 1.0]))
>>> ranking = rank_users(users, budget=6)
>>> b_lb = clearing_price(users, ranking, budget=6)
>>> round(float(b_lb), 6), float(optimal_price(ranking, budget=6, b_lb=b_lb))
(0.16, 0.25)
"""

from typing import NamedTuple

import numpy as np

from relay_game.arrays import anywhere, falling_order, largest, possible_buyers, running_sum, smallest_where, total
from relay_game.demand import demand
from relay_game.market import EPSILON, Floats, PerMarket, Users

TIE = 1e-12  # peaks of revenue this close, relative, count as equal
ROUNDING = 1e-12  # relative; more than s1 and s2 can be wrong by


class Ranking(NamedTuple):
    """The users in order of falling b, with the sums over the first i of them."""

    b: Floats
    s1: Floats
    s2: Floats


def rank_users(users: Users, budget: PerMarket) -> Ranking:
    """Step 1: order the users so that b_1 ≥ b_2 ≥ … ≥ b_N."""
    b, width = possible_buyers(users, budget)
    order = falling_order(b)
    b, width = b[order], width[order]
    return Ranking(b=b, s1=running_sum(width * np.sqrt(b)), s2=running_sum(width))


def clearing_price(users: Users, ranking: Ranking, budget: PerMarket) -> PerMarket:
    """Step 2 (Lemma 5): find M, the number of buyers, and b_lb, the price at which they want the whole budget."""
    # The first i users want the budget at the price (s1/(budget + s2))². That is largest for i = M.
    b_lb = largest(ranking.s1 / (budget + ranking.s2)) ** 2
    # A budget that is nothing beside a/b rounds the price up to b_1, where nobody would buy.
    b_lb = np.minimum(b_lb, ranking.b[0] * (1 - EPSILON / 2))
    # Users work out their demand from the price as a double, so it is rounded up until that demand fits.
    step = b_lb * EPSILON
    while anywhere(too_low := total(demand(users, budget, b_lb)) > budget):
        b_lb = b_lb + step * too_low
        step = step * 2
    return b_lb


def optimal_price(ranking: Ranking, budget: PerMarket, b_lb: PerMarket) -> PerMarket:
    """Steps 3 to 6: the best price for each number of buyers, and the best of those."""
    b, s1, s2 = ranking

    # Step 3: exactly i users buy at prices from gamma_(i+1) to gamma_i, where gamma_i = b_i and gamma_(M+1) = b_lb.
    # Revenue bends upwards where a user joins, so it cannot peak there. Of the lower ends, only b_lb is needed.
    gamma = b * (1 + ROUNDING)

    # Step 4: what the first i users pay is highest at the price c_i.
    c = (s1 / (s2 + s2)) ** 2

    # Step 5 (Proposition 1): λ_i is c_i, but no less than b_lb. At b_lb the whole budget is sold.
    prices = np.maximum(c, b_lb)
    revenues = np.where(c > b_lb, c * s2, b_lb * budget)
    # Above gamma_i user i buys nothing, so that price belongs to a smaller group.
    revenues[prices > gamma] = 0.0

    # Step 6 (Theorem 1): take the λ_i that earns most. Of several that tie, take the lowest.
    return smallest_where(prices, revenues >= largest(revenues) * (1 - TIE))
