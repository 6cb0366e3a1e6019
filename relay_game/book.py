"""A market as a scheme is given it, and as a researcher's rule with a parameter `market` sees it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relay_game.market import Floats, PerMarket
from relay_game.valuation import Valuation

if TYPE_CHECKING:
    from relay_game.model import Model
    from relay_game.outcome import Outcome


class Context(NamedTuple):
    """What only the caller of `solve` knows. The names are in the order of a and b."""

    names: Sequence[str] | None = None
    round: int = 1
    last: Outcome[Any] | None = None


class Market(NamedTuple):
    """The users and the relay's terms. Once the price is set, it has that too, and each user's ideal power there."""

    a: Floats
    b: Floats
    d: Floats | float
    weights: Floats | float
    budget: PerMarket
    model: Model
    context: Context
    valuation: Valuation
    price: PerMarket = None
    reserve: PerMarket = None  # An auction's price is never under it.
    ideal: Any = None


class ShownBook:
    """Its arrays have the shape and order of the rule's a and b, with the users on the last axis."""

    def __init__(self, market: Market, markets: Any) -> None:
        """`markets` is the index of one market of a batch, or an array of them."""
        users = len(market.a)
        names, self.round, self.last = market.context
        self.names = tuple(map(str, range(users)) if names is None else names)
        self.d, self.weights = (
            np.broadcast_to(values, market.a.shape).reshape(users, -1).take(markets, axis=1).T
            for values in (market.d, market.weights)
        )
        self.cost = market.model.cost
        self.valuation = market.valuation.of_markets(markets)

    def ideal(self, price: ArrayLike) -> Floats:
        """Each user's ideal power at this price."""
        return self.valuation.ideal(np.asarray(price, dtype=np.float64)).T

    def value(self, powers: ArrayLike) -> Floats:
        """What these powers are worth to the users, before they pay."""
        return self.valuation.value(np.broadcast_to(np.asarray(powers, dtype=np.float64), self.d.shape).T).T
