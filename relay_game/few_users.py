"""The steps of `stackelberg` for one market of a few users, in plain floats.

For three users a call of NumPy costs ten times its arithmetic. Each function here is the loop that its namesake
vectorises, with the same operations in the same order, and the tests hold the two together.
"""

from functools import reduce
from math import sqrt
from operator import add, mul

import numpy as np

from relay_game.demand import ROOT_OF_FREE
from relay_game.ksbs import Buyers, bargain
from relay_game.market import EPSILON, Floats, PerMarket, total, within_budget
from relay_game.optimal_price import TIE
from relay_game.policy import choose_price
from relay_game.ranking import ROUNDING

Row = tuple[float, float, float]  # of `Users`, or of a `Ranking`


def play_few(a: Floats, b: Floats, budget: float, kind: str, value: float) -> tuple[PerMarket, ...]:
    """Price, clearing price, k, ideal powers, grants and power sold."""
    budget, value = float(budget), float(value)
    users = [(b, sqrt(b), a / b) if a and b else (0.0, 0.0, 1.0) for a, b in zip(a.tolist(), b.tolist(), strict=True)]
    ranking = _rank(users)
    clearing = _clearing_price(users, ranking, budget)
    price = choose_price(kind, value, clearing, lambda: _optimal_price(ranking, budget, clearing))
    ideal = _demand(users, budget, price)
    wanted = reduce(add, ideal)  # the built-in sum rounds in its own way from Python 3.12 on
    if wanted <= budget:
        return price, clearing, 1.0, np.array(ideal), np.array(ideal), wanted
    buyers = [Buyers(b, width, power, price) for (b, _, width), power in zip(users, ideal, strict=True)]
    k, agreed = bargain(buyers, wanted, budget, mul)
    grants = within_budget(np.array(list(map(min, agreed, ideal))), budget)
    return price, clearing, k, np.array(ideal), grants, total(grants)


def _demand(users: list[Row], budget: float, price: float) -> list[float]:
    root = sqrt(price) + ROOT_OF_FREE
    return [min((b - price) / ((own + root) * root) * width, budget) if b > price else 0.0 for b, own, width in users]


def _rank(users: list[Row]) -> list[Row]:
    ranking, s1, s2 = [], 0.0, 0.0
    for b, root, width in sorted(users, reverse=True):
        s1, s2 = s1 + width * root, s2 + width
        ranking.append((b, s1, s2))
    return ranking


def _clearing_price(users: list[Row], ranking: list[Row], budget: float) -> float:
    root = max([s1 / (budget + s2) for _, s1, s2 in ranking])
    price = min(root * root, ranking[0][0] * (1 - EPSILON / 2))
    step = price * EPSILON
    while reduce(add, _demand(users, budget, price)) > budget:
        price, step = price + step, step * 2
    return price


def _optimal_price(ranking: list[Row], budget: float, clearing_price: float) -> float:
    peaks = []
    for b, s1, s2 in ranking:
        root = s1 / (s2 + s2)
        c = root * root
        revenue, price = (c * s2, c) if c > clearing_price else (clearing_price * budget, clearing_price)
        if price <= b * (1 + ROUNDING):
            peaks.append((revenue, price))
    enough = max(peaks)[0] * (1 - TIE)
    return min([price for revenue, price in peaks if revenue >= enough])
