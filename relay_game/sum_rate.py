"""The allocation with the highest sum of rates, whatever the price.

With x = power·b/a and r = a/(1 + d), a user's rate rises by first/((1 + x)(1 + (1 + r)x)) nats for a unit of power,
where first = b/(1 + d). At the optimum that slope is the same for all who get power, and no less than anyone else's.
"""

import numpy as np

from relay_game.market import LARGEST, TINY, Floats, PerMarket, Users, anywhere, total, within_budget

TOLERANCE = 1e-13  # of the budget


def sum_rate_grants(a: Floats, b: Floats, d: Floats, budget: PerMarket) -> Floats:
    """Generalised water-filling, for users on the first axis and markets on the second."""
    users = Users.of(a, b)
    d = np.minimum(d, LARGEST**2)  # beyond that no relay adds a digit to the rate, and the slopes would underflow
    first, r = users.b / (1 + d), a / (1 + d)

    def powers(rise: Floats) -> tuple[Floats, Floats]:
        """The powers at which each slope has fallen to first/(1 + rise), and their derivatives."""
        root = np.sqrt((2 + r) ** 2 + 4 * (1 + r) * rise)
        return users.width * 2 * rise / (2 + r + root), users.width / root

    # Bisect the ranking for the last user who gets power: the others leave some over when their slopes reach its own.
    ranked, markets = np.sort(first, axis=0)[::-1], np.arange(first.shape[1])
    low, high = np.zeros_like(markets), np.maximum(np.count_nonzero(first, axis=0), 1)
    ranked = np.where(ranked > 0, ranked, 1.0)
    while anywhere(high - low > 1):
        middle = (low + high) // 2
        slope = ranked[middle, markets]
        fits = total(powers(np.maximum(first - slope, 0) / slope)[0]) < budget
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)

    # From there the total is concave in the last user's rise, so Newton's method climbs to the budget from 0.
    last = ranked[low, markets]
    lead, ratio = np.maximum(first - last, 0) / last, (first >= last) * first / last
    rise, served = np.zeros_like(last), first.any(axis=0)
    while True:
        grants, derivatives = powers(lead + ratio * rise)
        left = (budget - total(grants)) * served
        if not anywhere(left > TOLERANCE * budget):
            return within_budget(grants, budget)
        rise = rise + left / (total(derivatives * ratio) + TINY)
