"""What power is worth to each user. Demand, prices and schemes need to know nothing else of a utility or a relaying.

`Model.valuation` makes one. Users lie on the first axis, and markets on the second if there are several. A price, a
power or a k broadcasts against them.

>>> from relay_game import valuation_of
>>> users = valuation_of(a=[7.0], b=[0.875], d=[0.0], weights=[1.0], budget=10, utility="rate", relaying="df")
>>> np.round([users.value(3.0), users.ideal(0.0), users.least_power(0.0, k=1 / 3)], 9).tolist()
[[2.0], [7.0], [1.0]]
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import Any, ClassVar, Self

import numpy as np

from relay_game.market import TINY, Floats, Indices, PerMarket
from relay_game.roots import find_root

# For a power below the ideal one, it gives the surplus that is lost, and the slope of the surplus.
Shortfall = Callable[[Floats], tuple[Floats, Floats]]


class Valuation(ABC):
    """A value is 0 without power, never falls, and is concave."""

    resolution: ClassVar[float]  # A price must move by this share of itself before demand is sure to follow.
    most_in_auction: ClassVar[int]  # With more users, solving the market without each one would take minutes.

    entry: Floats  # This is the slope of the value at 0. A user buys only below that price.
    budget: PerMarket

    @abstractmethod
    def value(self, power: Any) -> Floats:
        """weight × (utility(SNR) − utility(d))."""

    @abstractmethod
    def slopes(self, power: Any) -> tuple[Floats, Floats]:
        """The slope of the value, and how fast that slope falls."""

    @abstractmethod
    def ideal(self, price: Any) -> Floats:
        """The least power, up to the budget, that gives the largest surplus."""

    @abstractmethod
    def response(self, price: Any) -> tuple[Floats, Floats]:
        """The ideal power, and how fast it falls as the price rises, where the budget holds nobody back."""

    @abstractmethod
    def corners(self, lowest: PerMarket) -> tuple[Floats, Floats | None]:
        """Prices between which profit has one peak at most, with the markets on the second axis.

        If profit is concave between them, the second array says by how much the slope of demand jumps up at each.
        """

    def surplus(self, price: Any, power: Any) -> Floats:
        return np.asarray(self.value(power) - price * power)

    def shortfall(self, price: Any, ideal: Floats) -> Shortfall:
        best = self.surplus(price, ideal)
        return lambda power: (best - self.surplus(price, power), self.slopes(power)[0] - price)

    def least_power(self, price: Any, k: Any) -> Floats:
        """The least power that gives k times the ideal surplus."""
        return Shares(self, price, self.ideal(price)).least_power(np.subtract(1.0, k))

    def of_users(self, users: Any) -> Self:
        """Of some of the users of one market."""
        return self._with_arrays(lambda values: values[users], self.budget)

    def of_markets(self, markets: Indices | int) -> Self:
        """Of these markets, which may repeat. One market counts as a batch of one, which broadcasts."""
        if self.entry.ndim == 1:
            return self._with_arrays(lambda values: values[:, None], self.budget) if np.ndim(markets) else self
        budget = self.budget[markets] if np.ndim(self.budget) else self.budget
        return self._with_arrays(lambda values: values.take(markets, axis=1), budget)

    def without(self, absent: Any) -> Self:
        """The same market, in which these users never buy."""
        others = copy(self)
        others.entry = np.where(absent, 0.0, self.entry)
        return others

    def _with_arrays(self, pick: Callable[[Floats], Floats], budget: PerMarket) -> Self:
        """Every array but the budget has a number for each user."""
        picked = object.__new__(type(self))
        for name, part in vars(self).items():
            if name == "budget":
                part = budget
            elif isinstance(part, Valuation):
                part = part._with_arrays(pick, budget)
            elif isinstance(part, np.ndarray):
                part = pick(part)
            setattr(picked, name, part)
        return picked


class Shares:
    """Finds the least power for a share of the ideal surplus at one price. Each answer speeds up the next."""

    def __init__(self, valuation: Valuation, price: Any, ideal: Floats) -> None:
        self.valuation, self.ideal = valuation, ideal
        self.shortfall = valuation.shortfall(price, ideal)
        best, self.slope = self.shortfall(np.zeros_like(ideal))
        self.best = np.maximum(best, TINY)
        # This is 0 for a surplus that rises in a straight line, and 1 for a parabola.
        self._bend = np.clip(self.slope * ideal / self.best - 1, 0.0, 1e100)

    def least_power(self, lost: Any) -> Floats:
        """`lost` is 1 − k, which keeps its digits where k is nearly 1. Afterwards `slope` is that of the surplus."""
        k, allowed = 1 - lost, lost * self.best

        def error_at(power: Floats) -> tuple[Floats, Floats]:
            loss, self.slope = self.shortfall(power)
            return 1 - loss / allowed, self.slope / allowed

        # The first guess is exact for a surplus of the paper's shape that bends as much.
        root = np.sqrt(lost * (lost * (self._bend - 1) ** 2 + 4 * self._bend))
        guess = 2 * k / (1 + k + lost * self._bend + root) * self.ideal
        most = k * self.ideal
        low = np.where(lost > 0, 0.0, most)
        power: Floats = find_root(error_at, low, most, start=np.minimum(guess, most))
        share = power / (self.ideal + TINY)
        self._bend = np.clip((1 - share) * (k - share) / (share * lost + TINY), 0.0, 1e100)
        return power
