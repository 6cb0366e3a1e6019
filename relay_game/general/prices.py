"""The clearing price and the optimal price under any valuation. `relay_game.pricing` has the paper's own."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from relay_game.arrays import BLOCK, anywhere, largest, total
from relay_game.market import EPSILON, TINY, Floats, Indices, PerMarket
from relay_game.pricing import ROUNDING, TIE
from relay_game.roots import find_root
from relay_game.valuation import Valuation

FEW_CORNERS = 16  # Up to this many are all looked at, which is quicker than ruling some out.


def clearing_price(valuation: Valuation) -> PerMarket:
    """The lowest price at which demand fits the budget."""
    budget, entry = valuation.budget, valuation.entry
    # Below `low` one user alone wants more than the budget. At `high` nobody wants more than an even share.
    low, high = (
        largest(np.minimum(valuation.slopes(power)[0], entry * (1 - EPSILON / 2)))
        for power in (budget, budget / len(entry))
    )
    buyers = possible_buyers(valuation, low)

    def error_at(price: PerMarket) -> tuple[PerMarket, PerMarket]:
        wanted, falls_by = map(total, buyers.response(price))
        return budget / wanted - 1, budget / wanted * falls_by / wanted

    price = find_root(error_at, low, high, start=low)
    # Users work out their demand from the price as a double, so it is rounded up until that demand fits.
    step = np.where(price > 0, price, high) * valuation.resolution + TINY
    while anywhere(too_low := total(valuation.ideal(price)) > budget):
        price = price + step * too_low
        step = step * 2
    return price


def possible_buyers(valuation: Valuation, lowest: PerMarket) -> Valuation:
    """Of one long market, only the users who buy at some price from `lowest` up."""
    if valuation.entry.ndim > 1 or len(valuation.entry) <= FEW_CORNERS:
        return valuation
    return valuation.of_users(np.flatnonzero(valuation.entry >= min(lowest, largest(valuation.entry))))


def optimal_price(valuation: Valuation, clearing: PerMarket, cost: float) -> PerMarket:
    """The price with the largest profit, no lower than the clearing price or the cost. Of ties it takes the lowest.

    Profit can peak in every stretch between two corners. The search halves the runs of stretches that might beat the
    best corner so far, drops the others unseen, and then climbs each peak that is left.
    """
    lowest = np.maximum(clearing, cost)
    valuation = possible_buyers(valuation, lowest)
    corners = Corners(valuation, lowest, cost)
    while True:
        left, right = corners.promising_runs()
        wide = right - left > 1
        if not wide.any():
            break
        corners.look_at((left[wide] + right[wide]) // 2)

    # A corner after which profit still rises is no peak.
    tops = np.flatnonzero(corners.seen & (corners.rise <= 0))
    climbing = left[corners.rise[left] > 0]
    peaks, earned = _climb(corners, climbing)
    markets = np.concatenate([tops, climbing]) // corners.count
    prices, profits = np.concatenate([corners.price[tops], peaks]), np.concatenate([corners.profit[tops], earned])

    best, chosen = np.zeros(np.size(lowest)), np.full(np.size(lowest), np.inf)
    np.maximum.at(best, markets, profits)
    np.minimum.at(chosen, markets, np.where(profits >= best[markets] * (1 - TIE), prices, np.inf))
    return chosen.reshape(np.shape(lowest))[()]


class Corners:
    """Each market's corners in rising order, one market after another, with what is known of those seen so far."""

    def __init__(self, valuation: Valuation, lowest: PerMarket, cost: float) -> None:
        self.valuation, self.cost = valuation, cost
        prices, jumps = valuation.corners(lowest)
        self.count = len(prices) + 1
        prices = np.maximum(prices, lowest).reshape(len(prices), -1).T
        order = np.arange(len(prices))[:, None], prices.argsort(axis=1)
        prices = prices[order]
        self.price = np.column_stack([np.ravel(lowest), prices]).ravel()
        self.later_jumps = None  # By this much the slope of profit jumps up at all the corners after each.
        if jumps is not None:
            steps = jumps.reshape(self.count - 1, -1).T[order] * (prices - cost)
            self.later_jumps = np.column_stack([steps[:, ::-1].cumsum(axis=1)[:, ::-1], np.zeros(len(steps))]).ravel()

        self.seen = np.zeros(len(self.price), dtype=bool)
        self.wanted, self.profit, self.rise = np.zeros((3, len(self.price)))
        # At the last corner nobody buys.
        self.seen[self.count - 1 :: self.count] = True
        places = np.arange(len(self.price)).reshape(-1, self.count)
        self.look_at(places[:, : self.count - 1 if self.count <= FEW_CORNERS else 1].ravel())

    def look_at(self, corners: Indices) -> None:
        self.seen[corners] = True
        for part in blocks(corners, len(self.valuation.entry)):
            price = self.price[part]
            wanted, falls_by = map(total, self.valuation.of_markets(part // self.count).response(price))
            self.wanted[part] = wanted
            self.profit[part] = (price - self.cost) * wanted
            self.rise[part] = wanted - (price - self.cost) * falls_by

    def promising_runs(self) -> tuple[Indices, Indices]:
        """The neighbours among the seen corners between which the best price may lie."""
        seen = np.flatnonzero(self.seen)
        best = np.maximum.reduceat(self.profit[seen], np.flatnonzero(seen % self.count == 0))
        left, right = seen[:-1], seen[1:]
        # Demand never rises with the price, so profit rises no faster than the demand at the left end.
        steepest = self.wanted[left]
        if self.later_jumps is not None:
            jumps = self.later_jumps[left] * (1 + ROUNDING) - self.later_jumps[right - 1]
            steepest = np.minimum(steepest, self.rise[left] + jumps)
        span = self.price[right] - self.price[left]
        promising = self.profit[left] + span * steepest >= best[left // self.count] * (1 - TIE)
        promising &= (span > 0) & (steepest > 0)
        return left[promising], right[promising]


def _climb(corners: Corners, stretches: Indices) -> tuple[Floats, Floats]:
    """The best price in the stretch after each of these corners, and its profit."""
    found = [_climb_block(corners, part) for part in blocks(stretches, len(corners.valuation.entry))]
    prices, profits = np.concatenate([np.empty((2, 0)), *found], axis=1)
    return prices, profits


def _climb_block(corners: Corners, left: Indices) -> Floats:
    valuation, cost = corners.valuation.of_markets(left // corners.count), corners.cost
    low, high = corners.price[left], corners.price[left + 1] * (1 - EPSILON)
    last: Any = low, corners.rise[left] / (corners.rise[left] - 2 * corners.wanted[left])

    def error_at(price: Floats) -> tuple[Floats, Floats]:
        """At a peak, a higher price loses as much on sales as it gains on each unit. The slope is that of a secant."""
        nonlocal last
        wanted, falls_by = map(total, valuation.response(price))
        lost = (price - cost) * falls_by
        error = (lost - wanted) / (lost + wanted)
        slope = (error - last[1]) / (price - last[0])
        last = price, error
        return error, slope

    prices = find_root(error_at, low, high, start=high)
    profits = (prices - cost) * total(valuation.ideal(prices))
    # A stretch that rises into a rising one has no peak, and must not tie with one that lies just beyond.
    profits[(prices == high) & (corners.rise[left + 1] > 0)] *= 1 - 2 * TIE
    return np.stack([prices, profits])


def blocks(markets: Indices, users: int) -> Iterator[Indices]:
    """As many markets at a time as fit the cache. Long ones are quicker alone."""
    size = 2 * BLOCK // users if users < BLOCK // 8 else 1
    return (markets[first : first + size] for first in range(0, len(markets), size))
