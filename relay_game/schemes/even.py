"""The paper's even split: each of the N users may buy up to 1/N of the budget."""

import numpy as np

from relay_game.arrays import within_budget
from relay_game.book import Market
from relay_game.market import Allocation
from relay_game.scheme import Scheme


def allocate(market: Market) -> Allocation:
    grants = np.minimum(market.ideal, market.budget / len(market.ideal))
    return Allocation(within_budget(grants, market.budget))


SCHEME = Scheme(name="even", title="Even split", allocate=allocate)
