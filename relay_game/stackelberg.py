"""The whole game: the relay leads with a price, and the users follow with their bargain."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING, Any, Generic, overload

import numpy as np
from numpy.typing import ArrayLike

from relay_game.arguments import batch_shape, checked, checked_users
from relay_game.clearing_price import clearing_price
from relay_game.demand import demand
from relay_game.few_users import play_few
from relay_game.ksbs import allocate
from relay_game.market import BLOCK, LARGEST, PAIRWISE_FROM, SMALLEST, Floats, PerMarket, Users, total
from relay_game.optimal_price import optimal_price
from relay_game.policy import Policy, choose_price, parse_policy
from relay_game.ranking import rank

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    Number = TypeVar("Number", default=Any, covariant=True)
else:
    from typing import TypeVar

    Number = TypeVar("Number", covariant=True)

HIGHEST_PRICE = LARGEST**2  # the largest multiple of the largest optimal price, which a later round may hold


@dataclass(frozen=True, eq=False)
class Outcome(Generic[Number]):
    """A solved market. All but `ideal` and `grants` are floats for one market, and arrays for a batch."""

    price: Number
    clearing_price: Number
    k: Number
    ideal: Floats
    grants: Floats
    sold: Number
    revenue: Number


@overload
def solve(
    a: Sequence[float], b: Sequence[float], budget: float, price: str | float | Policy = "optimal"
) -> Outcome[float]: ...
@overload
def solve(a: ArrayLike, b: ArrayLike, budget: ArrayLike, price: ArrayLike | Policy = "optimal") -> Outcome[Any]: ...
def solve(a: ArrayLike, b: ArrayLike, budget: ArrayLike, price: ArrayLike | Policy = "optimal") -> Outcome[Any]:
    """Set the relay's price, and share its power among the users by the Kalai-Smorodinsky bargaining solution.

    Args:
        a: Each user's SNR at the relay. Users lie on the last axis; leading axes are independent markets.
        b: The SNR that each user's first unit of relay power buys. Like `a`, 0 or from 1e-30 to 1e30.
        budget: The relay's power, from 1e-30 to 1e30. It broadcasts over the markets.
        price: "optimal", "clearing", a multiple of the optimal price such as "0.5x", or numbers, which broadcast.

    Raises:
        ValueError: Names the argument and index of a bad value.

    >>> outcome = solve(a=[4, 4], b=[1, 1], budget=2, price=0.25)
    >>> round(outcome.k, 6), outcome.grants.round(6).tolist(), round(outcome.clearing_price, 6)
    (0.66, [1.0, 1.0], 0.64)
    """
    a, b = checked_users(a=a, b=b)
    budgets = checked("budget", budget, least=SMALLEST)
    if isinstance(price, str | Policy):
        kind, number = parse_policy(price)
        value = np.float64(number)
    else:
        kind, value = "fixed", checked("price", price, most=HIGHEST_PRICE) + 0.0  # −0 becomes 0
    if a.ndim == b.ndim == 1 and budgets.ndim == value.ndim == 0:
        play = play_few if 0 < len(a) < PAIRWISE_FROM else _play
        asked, clearing, k, ideal, grants, sold = play(a, b, budgets, kind, value)
        return Outcome(float(asked), float(clearing), float(k), ideal, grants, float(sold), float(asked * sold))
    return _solve_batch(a, b, budgets, kind, value)


def _play(a: Floats, b: Floats, budget: PerMarket, kind: str, value: PerMarket) -> tuple[PerMarket, ...]:
    """Price, clearing price, k, ideal powers, grants and power sold, with users on the first axis."""
    if not len(a):
        return value * (kind == "fixed"), budget * 0, budget**0, a.copy(), a.copy(), budget * 0
    users = Users.of(a, b)
    ranking = rank(users, budget)
    clearing = clearing_price(users, ranking, budget)
    price = choose_price(kind, value, clearing, lambda: optimal_price(ranking, budget, clearing))
    ideal = demand(users, budget, price)
    k, grants = allocate(users, ideal, budget, price)
    return price, clearing, k, ideal, grants, total(grants)


def _solve_batch(a: Floats, b: Floats, budget: PerMarket, kind: str, value: PerMarket) -> Outcome[Floats]:
    shape = batch_shape(a=a.shape[:-1], b=b.shape[:-1], budget=budget.shape, price=value.shape)
    markets, users = prod(shape), a.shape[-1]
    a, b = (np.broadcast_to(column, (*shape, users)).reshape(markets, users) for column in (a, b))
    budget, value = (np.broadcast_to(row, shape).reshape(markets) for row in (budget, value))
    price, clearing, k, sold = np.empty((4, markets))
    ideal, grants = np.empty((markets, users)), np.empty((markets, users))
    size = BLOCK // max(users, 1)
    # Markets so long that only a few fit in a block are faster one by one.
    blocks = [slice(first, first + size) for first in range(0, markets, size)] if size >= 16 else range(markets)
    for block in blocks:
        played = _play(a[block].T.copy(), b[block].T.copy(), budget[block], kind, value[block])
        for whole, part in zip((price, clearing, k, ideal, grants, sold), played, strict=True):
            whole[block] = part.T
    price, clearing, k, sold = (row.reshape(shape) for row in (price, clearing, k, sold))
    return Outcome(price, clearing, k, ideal.reshape(*shape, users), grants.reshape(*shape, users), sold, price * sold)
