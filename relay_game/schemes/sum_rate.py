"""The allocation with the highest weighted sum of rates. It hands out all the power that helps, whatever the price.

With x = power·b/a and r = a/(1 + d), a user's rate rises by first/((1 + x)(1 + (1 + r)x)) nats for a unit of power,
where first = weight·b/(1 + d). At the optimum that slope is the same for all who get power, and no less than
anyone else's.
"""

from typing import Any

import numpy as np

from relay_game.arrays import anywhere, last_true, total, within_budget
from relay_game.book import Market
from relay_game.general.prices import clearing_price
from relay_game.market import LARGEST, TINY, Allocation, Floats, Indices, Users
from relay_game.scheme import Scheme

TOLERANCE = 1e-13  # of the budget


def allocate(market: Market) -> Allocation:
    """Generalised water-filling."""
    if market.model.relaying != "af":
        # Users who value their rates ask for this allocation at the clearing price.
        by_rate = market.model._replace(utility="rate")
        valuation = by_rate.valuation(market.a, market.b, market.d, market.weights, market.budget)
        return Allocation(valuation.ideal(clearing_price(valuation)))
    users, budget = Users.of(market.a, market.b), market.budget
    d = np.minimum(market.d, LARGEST**2)  # beyond that no relay adds a digit to the rate, and slopes would underflow
    first, r = market.weights * users.b / (1 + d), market.a / (1 + d)

    def powers(fall: Floats) -> tuple[Floats, Floats]:
        """The powers at which each slope has fallen to first/(1 + fall), and their derivatives."""
        root = np.sqrt((2 + r) ** 2 + 4 * (1 + r) * fall)
        return users.width * 2 * fall / (2 + r + root), users.width / root

    # Bisect the ranking for the last user who gets power: the others leave some over when their slopes reach its own.
    ranked = np.sort(first, axis=0)[::-1]
    linked = np.count_nonzero(first, axis=0)
    ranked = np.where(ranked > 0, ranked, 1.0)

    def gets_power(rank: Indices) -> Any:
        slope = np.take_along_axis(ranked, rank, axis=0)
        return (rank < linked) & (total(powers(np.maximum(first - slope, 0) / slope)[0]) < budget)

    last_rank = last_true(gets_power, count=len(ranked), shape=ranked[:1].shape)

    # From there the total is concave in the last user's fall, so Newton's method climbs to the budget from 0.
    last = np.take_along_axis(ranked, last_rank, axis=0)
    lead, ratio = np.maximum(first - last, 0) / last, (first >= last) * first / last
    fall, served = np.zeros_like(last), first.any(axis=0)
    while True:
        grants, derivatives = powers(lead + ratio * fall)
        left = (budget - total(grants)) * served
        if not anywhere(left > TOLERANCE * budget):
            return Allocation(within_budget(grants, budget))
        fall = fall + left / (total(derivatives * ratio) + TINY)


SCHEME = Scheme(name="sum-rate", title="Sum-rate optimum", allocate=allocate, voluntary=False)
