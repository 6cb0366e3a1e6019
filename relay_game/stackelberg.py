"""The whole game: the relay leads with a price, and the users follow by sharing its power."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING, Any, Generic, overload

import numpy as np
from numpy.typing import ArrayLike

from relay_game.arguments import batch_shape, checked, checked_users
from relay_game.arrays import BLOCK, smallest_where, total
from relay_game.demand import demand
from relay_game.link import rate, snr, surplus
from relay_game.market import FINITE, HIGHEST_PRICE, SMALLEST, Floats, Market, PerMarket, Users
from relay_game.own_rules import price_by_rule
from relay_game.policy import Policy, parse_policy
from relay_game.pricing import clearing_price, optimal_price, rank_users
from relay_game.scheme import Scheme
from relay_game.schemes import parse_scheme

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    Number = TypeVar("Number", default=Any, covariant=True)
else:
    from typing import TypeVar

    Number = TypeVar("Number", covariant=True)

PER_MARKET = ("price", "clearing_price", "k", "sold", "revenue")
PER_USER = ("ideal", "grants", "payments")


@dataclass(frozen=True, eq=False)
class Outcome(Generic[Number]):
    """A solved market. All but `ideal`, `grants` and `payments` are floats for one market, and arrays for a batch."""

    price: Number
    clearing_price: Number
    k: Number
    ideal: Floats
    grants: Floats
    sold: Number
    revenue: Number
    payments: Floats

    def rates(self, a: ArrayLike, b: ArrayLike, d: ArrayLike = 0.0) -> Floats:
        """Each user's rate in bit/s/Hz. Pass the true channels, which need not be those that were reported."""
        return rate(*_true_channels(a, b, d), self.grants)

    def utilities(self, a: ArrayLike, b: ArrayLike, d: ArrayLike = 0.0) -> Floats:
        """Each user's SNR on those channels, less its payment. Without d, that is its surplus.

        >>> solve(a=[4], b=[1], budget=10, price=0.25).utilities(a=[4], b=[1], d=[3]).tolist()
        [4.0]
        """
        return snr(*_true_channels(a, b, d), self.grants) - self.payments


def _true_channels(a: ArrayLike, b: ArrayLike, d: ArrayLike) -> tuple[Floats, Floats, Floats]:
    return checked("a", a, most=FINITE), checked("b", b, most=FINITE), checked("d", d, most=FINITE)


@overload
def solve(
    a: Sequence[float],
    b: Sequence[float],
    budget: float,
    price: str | float | Policy | Callable[..., Any] = "optimal",
    scheme: str | Scheme | Callable[..., Any] = "ksbs",
    d: Sequence[float] | None = None,
) -> Outcome[float]: ...
@overload
def solve(
    a: ArrayLike,
    b: ArrayLike,
    budget: ArrayLike,
    price: ArrayLike | Policy | Callable[..., Any] = "optimal",
    scheme: str | Scheme | Callable[..., Any] = "ksbs",
    d: ArrayLike | None = None,
) -> Outcome[Any]: ...
def solve(a: Any, b: Any, budget: Any, price: Any = "optimal", scheme: Any = "ksbs", d: Any = None) -> Outcome[Any]:
    """Set the relay's price, and share its power among the users.

    Args:
        a: Each user's SNR at the relay. Users lie on the last axis; leading axes are independent markets.
        b: The SNR that each user's first unit of relay power buys. Like `a`, 0 or from 1e-30 to 1e30.
        budget: The relay's power, from 1e-30 to 1e30. It broadcasts over the markets.
        price: "optimal", "clearing", a multiple of the optimal price such as "0.5x", numbers, which broadcast,
            or your own function of (a, b, budget).
        scheme: How the power is shared: the name of a scheme, by default the Kalai-Smorodinsky bargaining solution,
            or your own function of (a, b, budget, price) that returns grants, or (grants, payments).
        d: Each user's direct SNR, by default 0. Only the scheme "sum-rate" needs it.

    Raises:
        ValueError: Names the argument and index of a bad value, or the file and line of a rule that failed.

    >>> outcome = solve(a=[4, 4], b=[1, 1], budget=2, price=0.25)
    >>> round(outcome.k, 6), outcome.grants.round(6).tolist(), round(outcome.clearing_price, 6)
    (0.66, [1.0, 1.0], 0.64)
    """
    return solve_each(a, b, budget, price, [parse_scheme(scheme)], d)[0]


def solve_each(a: Any, b: Any, budget: Any, price: Any, schemes: Sequence[Scheme], d: Any = None) -> list[Outcome[Any]]:
    """What `solve` gives under each of the schemes. The price is worked out only once."""
    columns = checked_users(a=a, b=b) if d is None else checked_users(a=a, b=b, d=d)
    budget = checked("budget", budget, least=SMALLEST)
    if isinstance(price, str | Policy) or callable(price):
        policy = parse_policy(price)
        value = np.float64(policy.value)
    else:
        policy = Policy("fixed")
        value = checked("price", price, most=HIGHEST_PRICE) + 0.0  # Adding zero turns −0 into 0.
    if budget.ndim or value.ndim or max([column.ndim for column in columns]) > 1:
        return _solve_batch(policy, schemes, value, budget, columns)
    played = _play(policy, schemes, value, budget, *columns)
    for results in played:
        for name in PER_MARKET:
            results[name] = float(results[name])
    return [Outcome(**results) for results in played]


def _play(
    policy: Policy,
    schemes: Sequence[Scheme],
    value: PerMarket,
    budget: PerMarket,
    a: Floats,
    b: Floats,
    d: Floats | float = 0.0,
) -> list[dict[str, Any]]:
    """The fields of each Outcome, with users on the first axis. `value` is the policy's number for each market."""
    if not len(a):
        price = value if policy.kind == "fixed" else 0.0
        totals = {"price": price, "clearing_price": 0, "k": 1, "sold": 0, "revenue": 0}
        return [totals | {name: a.copy() for name in PER_USER} for _ in schemes]

    # The relay leads with its price.
    users = Users.of(a, b)
    ranking = rank_users(users, budget)
    clearing = clearing_price(users, ranking, budget)
    if policy.rule:
        asked = price_by_rule(policy.rule, a, b, budget)
    elif policy.kind == "fixed":
        asked = value
    elif policy.kind == "clearing":
        asked = clearing
    elif policy.kind == "optimal":
        asked = optimal_price(ranking, budget, clearing)
    else:
        asked = optimal_price(ranking, budget, clearing) * value
    # The other policies follow the reports, and such a reserve would reward lies.
    reserve = asked if policy.kind in ("fixed", "rule") else 0.0

    # The users follow.
    played = []
    for scheme in schemes:
        price = np.maximum(reserve, clearing) if scheme.auction else asked
        ideal = demand(users, budget, price)
        market = Market(a=a, b=b, d=d, users=users, budget=budget, price=price, reserve=reserve, ideal=ideal)
        played.append({"price": price, "clearing_price": clearing, "ideal": ideal, **_share(scheme, market)})
    return played


def _share(scheme: Scheme, market: Market) -> dict[str, Any]:
    """The scheme's allocation, with what it left out filled in."""
    grants, payments, k = scheme.allocate(market)
    sold = total(grants)
    if payments is None:
        payments, revenue = market.price * grants, market.price * sold
    else:
        revenue = total(payments)
    if k is None:
        k = _smallest_share(market, grants, payments)
        k = np.maximum(k, 0.0) if scheme.voluntary else k
    return {"k": k, "grants": grants, "sold": sold, "revenue": revenue, "payments": payments}


def _smallest_share(market: Market, grants: Floats, payments: Floats) -> PerMarket:
    """The smallest share of its ideal surplus that any buyer keeps. It stands for k outside the KSBS."""
    buys = market.ideal > 0
    best = surplus(market.a, market.b, market.price, market.ideal)
    kept = surplus(market.a, market.b, market.price, grants) + (market.price * grants - payments)
    return np.minimum(smallest_where(kept / np.where(buys, best, 1.0), buys), 1.0)


def _solve_batch(
    policy: Policy, schemes: Sequence[Scheme], value: PerMarket, budget: PerMarket, columns: list[Floats]
) -> list[Outcome[Floats]]:
    """Plays the markets in order, in blocks that fit the cache."""
    shapes = {name: column.shape[:-1] for name, column in zip("abd", columns, strict=False)}
    shape = batch_shape(**shapes, budget=budget.shape, price=value.shape)
    markets, users = prod(shape), columns[0].shape[-1]
    columns = [np.broadcast_to(column, (*shape, users)).reshape(markets, users) for column in columns]
    budget, value = (np.broadcast_to(row, shape).reshape(markets) for row in (budget, value))
    sizes = dict.fromkeys(PER_MARKET, (markets,)) | dict.fromkeys(PER_USER, (markets, users))
    batches = [{name: np.empty(size) for name, size in sizes.items()} for _ in schemes]
    size = BLOCK // max(users, 1)
    # Markets so long that only a few fit in a block are faster one by one.
    blocks = [slice(first, first + size) for first in range(0, markets, size)] if size >= 16 else range(markets)
    for block in blocks:
        played = _play(policy, schemes, value[block], budget[block], *(column[block].T.copy() for column in columns))
        for batch, results in zip(batches, played, strict=True):
            for name, part in results.items():
                batch[name][block] = np.transpose(part)
    return [
        Outcome(**{name: result.reshape(shape + result.shape[1:]) for name, result in batch.items()})
        for batch in batches
    ]
