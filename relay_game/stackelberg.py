"""The whole game: the relay leads with a price, and the users follow by sharing its power."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from protocol.combinations import negotiation_clashes
from protocol.errors import BadInput
from relay_game.arguments import batch_shape, checked, checked_users
from relay_game.arrays import BLOCK, smallest_where, total
from relay_game.book import Context, Market
from relay_game.general import prices as general
from relay_game.general.closed_form import PaperValuation
from relay_game.market import HIGHEST_PRICE, SMALLEST, Floats, PerMarket
from relay_game.model import PAPER, Model
from relay_game.negotiation.offline import negotiate_markets
from relay_game.outcome import PER_MARKET, PER_USER, Origin, Outcome
from relay_game.own_rules import price_by_rule
from relay_game.policy import Policy, parse_policy
from relay_game.pricing import clearing_price, optimal_price, rank_users
from relay_game.scheme import Scheme
from relay_game.schemes import SCHEMES, parse_scheme

NO_CONTEXT = Context()
type Utility = str | Callable[..., Any]


class Game(NamedTuple):
    """What all the markets of one call have in common."""

    policy: Policy
    schemes: Sequence[Scheme]
    model: Model
    context: Context


@overload
def solve(
    a: Sequence[float],
    b: Sequence[float],
    budget: float,
    price: str | float | Policy | Callable[..., Any] = "optimal",
    scheme: str | Scheme | Callable[..., Any] = "ksbs",
    d: Sequence[float] | None = None,
    *,
    utility: Utility | Sequence[Utility] = "snr",
    relaying: str | Callable[..., Any] = "af",
    weights: Sequence[float] | None = None,
    cost: float = 0.0,
    negotiate: bool = False,
    context: Context = NO_CONTEXT,
) -> Outcome[float]: ...
@overload
def solve(
    a: ArrayLike,
    b: ArrayLike,
    budget: ArrayLike,
    price: ArrayLike | Policy | Callable[..., Any] = "optimal",
    scheme: str | Scheme | Callable[..., Any] = "ksbs",
    d: ArrayLike | None = None,
    *,
    utility: Utility | Sequence[Utility] = "snr",
    relaying: str | Callable[..., Any] = "af",
    weights: ArrayLike | None = None,
    cost: float = 0.0,
    negotiate: bool = False,
    context: Context = NO_CONTEXT,
) -> Outcome[Any]: ...
def solve(
    a: Any,
    b: Any,
    budget: Any,
    price: Any = "optimal",
    scheme: Any = "ksbs",
    d: Any = None,
    *,
    utility: Any = "snr",
    relaying: Any = "af",
    weights: Any = None,
    cost: Any = 0.0,
    negotiate: bool = False,
    context: Context = NO_CONTEXT,
) -> Outcome[Any]:
    """Set the relay's price, and share its power among the users.

    Args:
        a: Each user's SNR at the relay. Users lie on the last axis; leading axes are independent markets.
        b: The SNR that each user's first unit of relay power buys. Like `a`, 0 or from 1e-30 to 1e30.
        budget: The relay's power, from 1e-30 to 1e30. It broadcasts over the markets.
        price: "optimal", "clearing", a multiple of the optimal price such as "0.5x", numbers, which broadcast,
            or your own function of (a, b, budget).
        scheme: How the power is shared: the name of a scheme, by default the Kalai-Smorodinsky bargaining solution,
            or your own function of (a, b, budget, price) that returns grants, or (grants, payments).
        d: Each user's direct SNR, by default 0. In the paper's market only the scheme "sum-rate" needs it.
        utility: What users value: "snr", "rate", or your own function of (snr).
        relaying: How the relay forwards: "af", "df", or your own function of (power, a, b, d) that returns the SNR.
        weights: How much each user cares, from 1e-9 to 1e9, and by default 1.
        cost: What a unit of power costs the relay.
        negotiate: Find the price and k from answers to quotes. `utility` may then be a list, with one for each user,
            and your own `price` is a generator of (budget).
        context: The names, the round and the last outcome, for a rule with a parameter `market`.

    Raises:
        ValueError: Names the argument and index of a bad value, or the file and line of a rule that failed.

    >>> outcome = solve(a=[4, 4], b=[1, 1], budget=2, price=0.25)
    >>> round(outcome.k, 6), outcome.grants.round(6).tolist(), round(outcome.clearing_price, 6)
    (0.66, [1.0, 1.0], 0.64)
    """
    is_paper = utility == "snr" and relaying == "af" and isinstance(cost, float) and cost == 0
    model = PAPER if is_paper and not negotiate else Model.of(utility, relaying, cost, negotiate)
    return solve_each(a, b, budget, price, [parse_scheme(scheme)], d, model, weights, context)[0]


def solve_each(
    a: Any,
    b: Any,
    budget: Any,
    price: Any,
    schemes: Sequence[Scheme],
    d: Any = None,
    model: Model = PAPER,
    weights: Any = None,
    context: Context = NO_CONTEXT,
) -> list[Outcome[Any]]:
    """What `solve` gives under each of the schemes. The price is worked out only once."""
    given = {"a": a, "b": b}
    if d is not None:
        given["d"] = d
    if weights is not None:
        given["weights"] = weights
    columns = dict(zip(given, checked_users(**given), strict=True))
    budget = checked("budget", budget, least=SMALLEST)
    if isinstance(price, str | Policy) or callable(price):
        policy = parse_policy(price)
        value = np.float64(policy.value)
    else:
        policy = Policy("fixed")
        value = checked("price", price, most=HIGHEST_PRICE) + 0.0  # Adding zero turns −0 into 0.
    origin = Origin(model, 1.0 if weights is None else columns["weights"].copy(), context.names)
    if model.negotiate or policy.rule:
        names = [_own_name(scheme) for scheme in schemes]
        for name in names:
            for clash in negotiation_clashes(model.negotiate, policy.rule, name):
                raise BadInput(clash)
    if model.negotiate:
        played = [negotiate_markets(policy, name, model, context.last, value, budget, columns) for name in names]
        return [Outcome.of(results, origin._replace(steps=results.pop("steps"))) for results in played]

    game = Game(policy, schemes, model, context)
    if budget.ndim or value.ndim or max([column.ndim for column in columns.values()]) > 1:
        played = _play_batch(game, value, budget, columns)
    else:
        played = _play(game, value, budget, **columns)
        for results in played:
            for name in PER_MARKET:
                results[name] = float(results[name])
    return [Outcome.of(results, origin) for results in played]


def _own_name(scheme: Scheme) -> str:
    """A study may have given a built-in scheme another name."""
    return next((name for name, known in SCHEMES.items() if known.allocate is scheme.allocate), str(scheme.rule))


def _play(
    game: Game,
    value: PerMarket,
    budget: PerMarket,
    a: Floats,
    b: Floats,
    d: Floats | float = 0.0,
    weights: Floats | float = 1.0,
) -> list[dict[str, Any]]:
    """The fields of each Outcome, with users on the first axis. `value` is the policy's number for each market."""
    policy, schemes, model, context = game
    if not len(a):
        asked = {"fixed": value, "multiple": model.cost * value}.get(policy.kind, model.cost)
        reserve = _reserve(policy, asked, model.cost)
        nothing = {"clearing_price": 0, "k": 1, "sold": 0, "revenue": 0} | {name: a.copy() for name in PER_USER}
        return [nothing | {"price": reserve if scheme.auction else asked} for scheme in schemes]

    # The relay leads with its price.
    valuation = model.valuation(a, b, d, weights, budget)
    book = a, b, d, weights, budget, model, context, valuation
    ranking = None
    if isinstance(valuation, PaperValuation):
        users = valuation.users
        ranking = rank_users(users, budget)
        clearing = clearing_price(users, ranking, budget)
    else:
        clearing = general.clearing_price(valuation)
    if policy.rule:
        asked = price_by_rule(policy.rule, Market(*book))
    elif policy.kind == "fixed":
        asked = value
    elif policy.kind == "clearing":
        asked = np.maximum(clearing, model.cost)
    else:
        if ranking and not model.cost:
            optimal = optimal_price(ranking, budget, clearing)
        else:
            optimal = general.optimal_price(valuation, clearing, model.cost)
        asked = optimal if policy.kind == "optimal" else optimal * value
    reserve = _reserve(policy, asked, model.cost)

    # The users follow.
    played = []
    for scheme in schemes:
        price = np.maximum(reserve, clearing) if scheme.auction else asked
        market = Market(*book, price, reserve, valuation.ideal(price))
        played.append({"price": price, "clearing_price": clearing, "ideal": market.ideal, **_share(scheme, market)})
    return played


def _reserve(policy: Policy, asked: PerMarket, cost: float) -> PerMarket:
    """The other policies follow the reports, and such a reserve would reward lies."""
    return np.maximum(asked, cost) if policy.kind in ("fixed", "rule") else cost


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
    best = market.valuation.surplus(market.price, market.ideal)
    buys &= best > 0  # Rounding can leave a buyer at the very margin without any surplus.
    kept = market.valuation.surplus(market.price, grants) + (market.price * grants - payments)
    return np.minimum(smallest_where(kept / np.where(buys, best, 1.0), buys), 1.0)


def _play_batch(game: Game, value: PerMarket, budget: PerMarket, columns: dict[str, Floats]) -> list[dict[str, Any]]:
    """Plays the markets in order, in blocks that fit the cache."""
    shapes = {name: column.shape[:-1] for name, column in columns.items()}
    shape = batch_shape(**shapes, budget=budget.shape, price=value.shape)
    markets, users = prod(shape), columns["a"].shape[-1]
    columns = {
        name: np.broadcast_to(column, (*shape, users)).reshape(markets, users) for name, column in columns.items()
    }
    budget, value = (np.broadcast_to(row, shape).reshape(markets) for row in (budget, value))
    sizes = dict.fromkeys(PER_MARKET, (markets,)) | dict.fromkeys(PER_USER, (markets, users))
    batches = [{name: np.empty(size) for name, size in sizes.items()} for _ in game.schemes]
    size = BLOCK // max(users, 1)
    # Markets so long that only a few fit in a block are faster one by one.
    blocks = [slice(first, first + size) for first in range(0, markets, size)] if size >= 16 else range(markets)
    for block in blocks:
        parts = {name: column[block].T.copy() for name, column in columns.items()}
        played = _play(game, value[block], budget[block], **parts)
        for batch, results in zip(batches, played, strict=True):
            for name, part in results.items():
                batch[name][block] = np.transpose(part)
    return [{name: result.reshape(shape + result.shape[1:]) for name, result in batch.items()} for batch in batches]
