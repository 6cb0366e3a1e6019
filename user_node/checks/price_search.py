"""The clearing price and the optimal price of a book with other utilities, weights or a cost.

These have no closed form, and two programs may differ in their last digits about what a user demands. So a price is
first judged by what it does, and another is named only if that fails: docs/extensions.md, section 20.
"""

from collections.abc import Sequence
from functools import cache
from math import fsum

from protocol.limits import MAX_AMOUNT
from user_node.checks.buyer import Buyer
from user_node.checks.peaks import peak
from user_node.checks.prices import demand
from user_node.checks.roots import falling_root
from user_node.checks.tolerance import TOLERANCE, at_most

NUDGE = 1e-6  # The slope of the profit at the end of a stretch is taken over this share of the stretch.


def _least_demand(buyers: Sequence[Buyer], cap: float, price: float) -> float:
    return fsum(buyer.ideal_range(cap, price * (1 + TOLERANCE))[0] for buyer in buyers)


def _most_demand(buyers: Sequence[Buyer], cap: float, price: float) -> float:
    return fsum(buyer.ideal_range(cap, price * (1 - TOLERANCE))[1] for buyer in buyers)


def clears(buyers: Sequence[Buyer], budget: float, price: float) -> bool:
    """Whether demand fits the budget at this price, and at no lower one. A cap of twice the budget hides no excess."""
    fits = at_most(_least_demand(buyers, 2 * budget, price), budget)
    return fits and (price == 0 or at_most(budget, _most_demand(buyers, 2 * budget, price)))


def lowest_price_that_fits(buyers: Sequence[Buyer], budget: float, low: float = 0, high: float = MAX_AMOUNT) -> float:
    def excess(price: float) -> float:
        return demand(buyers, 2 * budget, price) / budget - 1

    return low if excess(low) <= 0 else max(low, falling_root(excess, high))


def better_price(buyers: Sequence[Buyer], budget: float, cost: float, price: float) -> float | None:
    """The optimal price, if it surely earns more than this one."""
    rival = _ProfitSearch(buyers, budget, cost).best_price(guess=price)
    surely = (rival - cost) * min(budget, _least_demand(buyers, budget, rival))
    at_best = (price * (1 + TOLERANCE) - cost) * min(budget, _most_demand(buyers, budget, price))
    return None if at_most(surely, at_best) else rival


class _ProfitSearch:
    """Profit is concave between neighbouring entry prices, and can have a peak in each such stretch."""

    def __init__(self, buyers: Sequence[Buyer], budget: float, cost: float) -> None:
        self._buyers = buyers
        self._budget = budget
        self._cost = cost
        self._sold = cache(lambda price: min(budget, demand(buyers, budget, price)))
        self._best = cost

    def best_price(self, guess: float) -> float:
        budget = self._budget
        # At half of what the whole budget is worth to it, a user is sure to buy.
        sure_to_sell = max((buyer.value(budget) for buyer in self._buyers), default=0.0) / (2 * budget)
        self._consider(guess, sure_to_sell)
        # No lower price can earn as much, even if it sells everything.
        low = self._cost + self._profit(self._best) / budget
        ends = [low]
        while 0 < ends[-1] < MAX_AMOUNT and self._worth_at(ends[-1]) > self._profit(self._best):
            ends.append(2 * ends[-1])
            self._consider(ends[-1])
        entries = (buyer.entry_price for buyer in self._buyers if low < buyer.entry_price < ends[-1])
        self._search(sorted({*ends, *entries}))
        return self._best

    def _profit(self, price: float) -> float:
        return (price - self._cost) * self._sold(price)

    def _worth_at(self, price: float) -> float:
        """Users pay no more than this at the price, or at any higher one."""
        return fsum(buyer.value(buyer.ideal(self._budget, price)) for buyer in self._buyers)

    def _consider(self, *prices: float) -> None:
        self._best = max(self._best, *prices, key=self._profit)

    def _search(self, ends: list[float]) -> None:
        low, high = ends[0], ends[-1]
        self._consider(low, high)
        if at_most((high - self._cost) * self._sold(low), self._profit(self._best)):
            return
        if len(ends) > 2:
            middle = len(ends) // 2
            self._search(ends[: middle + 1])
            self._search(ends[middle:])
            return
        nudge = NUDGE * (high - low)
        if self._profit(low + nudge) > self._profit(low) and self._profit(high - nudge) >= self._profit(high):
            self._consider(peak(self._profit, low, high, precision=TOLERANCE))
