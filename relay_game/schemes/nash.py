"""The Nash bargaining solution: the grants with the largest product of the buyers' surpluses.

Where the ideal powers do not fit, the budget is sold, and the slope of log(surplus) is the same number μ for every
buyer. With x = power·b/a and h = price·(b/a)/(b − price), that slope is

    1/(power·(1 + x)) − h/(1 − h·power)

It falls from infinity to 0 at the uncapped ideal power, where h·power is still at most 1/2. So each μ gives each buyer
one power, and a search finds the μ at which those add up to the budget.
"""

import numpy as np

from relay_game.arrays import anywhere, largest, total, within_budget
from relay_game.book import Market
from relay_game.general import sharing
from relay_game.general.closed_form import PaperValuation
from relay_game.market import TINY, Allocation, Floats, PerMarket
from relay_game.scheme import Scheme

TOLERANCE = 1e-14  # of the budget
LAST_STEP = 1e-8  # relative; after a Newton step this small, a power is right to its last digits


def allocate(market: Market) -> Allocation:
    ideal, budget, price = market.ideal, market.budget, market.price
    scarce = total(ideal) > budget
    if not anywhere(scarce):
        return Allocation(ideal.copy(), k=1.0)
    if not isinstance(market.valuation, PaperValuation):
        return sharing.nash(market)
    b, width = market.valuation.entry, market.valuation.width
    # Users who buy in none of the markets take no part.
    buyers = np.flatnonzero((ideal > 0).reshape(len(ideal), -1).any(axis=1))
    grants = ideal.copy()
    grants[buyers] = bargain(b[buyers], width[buyers], ideal[buyers], budget, price, scarce)
    return Allocation(within_budget(grants, budget))


def bargain(b: Floats, width: Floats, ideal: Floats, budget: PerMarket, price: PerMarket, scarce: PerMarket) -> Floats:
    """The grants in the markets where power is scarce, and the ideal powers in the others."""
    h = np.divide(price, (b - price) * width, out=np.ones_like(ideal), where=ideal > 0)

    # Nobody gets more than the budget, and no buyer's slope is above 1/power. That bounds μ from both sides.
    capped = ideal == budget
    slope_at_cap = 1 / (budget * (1 + budget / width)) - h / (1 - h * ideal)
    low = largest(np.maximum(slope_at_cap, 0.0) * capped)
    high = len(ideal) / budget

    mu = low
    while True:
        grants, falls_by = powers_at(mu, h, width, ideal)
        sold = total(grants)
        unfinished = scarce & (abs(sold - budget) > TOLERANCE * budget)
        if not anywhere(unfinished):
            return np.where(scarce, grants, ideal)
        low = np.where(sold > budget, mu, low)
        high = np.where(sold > budget, high, mu)
        # 1/sold is nearly straight in μ, so Newton's method works on that. A step out of bounds halves them instead.
        newton = mu + (sold / budget - 1) * sold / (total(falls_by) + TINY)
        better = np.where((low < newton) & (newton <= high), newton, (low + high) / 2)
        mu = np.where(unfinished, better, mu)


def powers_at(mu: PerMarket, h: Floats, width: Floats, ideal: Floats) -> tuple[Floats, Floats]:
    """Each user's power at the slope μ, and how fast it falls as μ grows.

    The power solves power·(1 + x)·(μ + h/(1 − h·power)) = 1. The left side is convex, so Newton's method descends to
    the answer from any upper bound. With h in place of the fraction, a quadratic gives one within a factor of 2.
    """
    least = mu + h
    power = np.minimum(2 / (least + np.sqrt(least * (least + 4 / width)) + TINY), ideal)
    while True:
        x = power / width
        left = power * (1 + x)
        fraction = h / (1 - h * power)
        right = mu + fraction
        derivative = (1 + 2 * x) * right + left * fraction * fraction
        step = np.maximum(left * right - 1, 0.0) / derivative
        power = power - step
        if not anywhere(step > LAST_STEP * power):
            return power, left / derivative


SCHEME = Scheme(name="nash", title="Nash bargain", allocate=allocate)
