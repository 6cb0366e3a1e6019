"""What a round's book would earn at other prices, for the report and the live page."""

from collections.abc import Sequence

import numpy as np

from relay_game import solve, valuation_of
from relay_game.market import Floats
from relay_node.records import Entry
from relaymarket.results.rows import UserRow
from relaymarket.rules.valuation import for_solver
from user_node.checks.valuation import Valuation

AT_ONCE = 100_000  # users times prices


class ProfitCurve:
    """Without a cost, the profit is the revenue."""

    def __init__(self, users: Sequence[Entry | UserRow], budget: float, cost: float, valuation: Valuation) -> None:
        self._reports = np.reshape([(user.a, user.b, user.d, user.weight) for user in users], (-1, 4)).T
        self._budget = budget
        self._cost = cost
        self._model = for_solver(valuation)
        buyers = (valuation.buyer(user.a, user.b, user.d, user.weight) for user in users)
        self.entry_prices = sorted(filter(None, (buyer.entry_price for buyer in buyers)))  # Those that are known.

    def at(self, prices: Floats) -> Floats:
        if not self._reports.size:
            return np.zeros_like(prices)
        wanted = []
        for some in np.array_split(prices, min(len(prices), 1 + self._reports[0].size * len(prices) // AT_ONCE)):
            a, b, d, weights = np.repeat(self._reports[:, :, None], len(some), axis=2)
            wanted.append(valuation_of(a, b, d, weights, self._budget, **self._model).ideal(some).sum(axis=0))
        sold: Floats = np.minimum(self._budget, np.concatenate(wanted))
        return (prices - self._cost) * sold

    def peak(self) -> tuple[float, float]:
        """The optimal price, and its profit."""
        a, b, d, weights = self._reports
        best = solve(a, b, self._budget, d=d, weights=weights, cost=self._cost, **self._model)
        return best.price, best.profit
