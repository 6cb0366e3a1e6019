"""What the relay has asked in a round, what the users answered, and who can no longer be believed."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relay_game.market import EPSILON, HIGHEST_PRICE, Floats

type Quote = tuple[float, float]  # a price and a k

NOISE = 1e-4  # of the budget; a user that finds its demand numerically may contradict itself by this much


class Curve(NamedTuple):
    """The answers along one line of quotes: to rising prices at k = 1, or to rising k at one price."""

    points: Floats
    powers: Floats  # quotes × users


class Answers:
    """A user that is dropped counts as having asked for nothing, in the earlier steps too."""

    def __init__(self, users: int, budget: float) -> None:
        self.budget = budget
        self.asked: dict[Quote, int] = {}  # The row of each quote.
        self.dropped: dict[int, str] = {}
        self._quotes = np.empty((0, 2))
        self._powers = np.empty((0, users))

    @property
    def users_left(self) -> int:
        return int(self._powers.shape[1]) - len(self.dropped)

    def to(self, quote: Quote) -> Floats:
        powers: Floats = self._powers[self.asked[quote]].copy()
        return powers

    def by_price(self) -> Curve:
        prices, ks = self._quotes.T
        return self._curve(prices, ks == 1)

    def by_k(self, price: float) -> Curve:
        prices, ks = self._quotes.T
        return self._curve(ks, prices == price)

    def add(self, quotes: list[Quote], answers: ArrayLike) -> None:
        """Take in a step's answers, as users × quotes. No quote has been asked before."""
        powers = np.array(answers, dtype=float).reshape(self._powers.shape[1], len(quotes)).T
        self.asked.update({quote: row for row, quote in enumerate(quotes, start=len(self.asked))})
        self._quotes = np.concatenate([self._quotes, quotes])
        self._powers = np.concatenate([self._powers, powers])
        self._drop(np.isnan(powers), "it did not answer")
        self._drop((powers < 0) | (powers > self.budget), "it asked for less than nothing, or for more than the budget")

        prices, ks = np.transpose(quotes)
        self._drop(powers[prices == HIGHEST_PRICE] > EPSILON * self.budget, "no price is too high for it")
        self._drop(powers[ks == 0] > 0, "it asked for power to reach k = 0, which takes none")
        self._check_prices()
        for price in set(prices[ks < 1]):
            self._check_ks(price)

    def _check_prices(self) -> None:
        powers = self.by_price().powers
        rise = powers - np.minimum.accumulate(powers)
        self._drop(rise > NOISE * self.budget, "its demand rose with the price")

    def _check_ks(self, price: float) -> None:
        ks, powers = self.by_k(price)
        fall = np.maximum.accumulate(powers) - powers
        self._drop(fall > NOISE * self.budget, "its demand fell as k rose")
        # Surplus is concave in the power, so the power for a share is convex in k. A jump would leave power unsold.
        along = (ks[1:-1] - ks[:-2]) / (ks[2:] - ks[:-2])
        chord = powers[:-2] + along[:, None] * (powers[2:] - powers[:-2])
        self._drop(powers[1:-1] - chord > NOISE * self.budget, "its demand is not convex in k")

    def _curve(self, points: Floats, chosen: NDArray[np.bool_]) -> Curve:
        (rows,) = chosen.nonzero()
        rows = rows[points[rows].argsort()]
        return Curve(points[rows], self._powers[rows])

    def _drop(self, faults: NDArray[np.bool_], reason: str) -> None:
        """`faults` is quotes × users. A user keeps the first reason that it was dropped for."""
        if faults.any():
            for user in np.flatnonzero(faults.any(axis=0)).tolist():
                self.dropped.setdefault(user, reason)
        if self.dropped:
            self._powers[:, list(self.dropped)] = 0.0
