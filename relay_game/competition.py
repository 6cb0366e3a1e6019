"""Several relays that sell to the same users.

A destination combines every copy, so its SNR is d plus what each relay adds. Towards one relay, a user is therefore an
ordinary user whose d holds what the others add. The relays take turns at solving that market until no grant moves.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from protocol.limits import MAX_RELAYS
from relay_game import link
from relay_game.arguments import batch_shape, checked, checked_users
from relay_game.book import Context
from relay_game.market import SMALLEST, Floats, Indices
from relay_game.model import Model
from relay_game.outcome import PER_MARKET, PER_USER, Origin, Outcome, true_channels
from relay_game.policy import Policy, parse_policy
from relay_game.scheme import Scheme
from relay_game.schemes import parse_scheme
from relay_game.stackelberg import NO_CONTEXT, solve_each

SETTLED = 1e-7  # A market has settled when a pass moves no grant by this share of its relay's budget.
MOST_PASSES = 200

# Given a relay, some of the markets and each user's d in them, it returns that relay's grants as markets × users.
Turn = Callable[[int, Indices, Floats], Floats]


class Turns(NamedTuple):
    """How each market's turns ended."""

    d: Floats  # This is what each relay was told in its last turn, as markets × relays × users.
    passes: NDArray[np.int64]
    settled: NDArray[np.bool_]


def take_turns(a: Floats, b: Floats, d: Floats, budgets: Floats, turn: Turn) -> Turns:
    """`a` and `b` are markets × relays × users, `d` is markets × users, and `budgets` is markets × relays."""
    grants, added, told = np.zeros((3, *a.shape))
    passes, settled = np.zeros(len(a), dtype=np.int64), np.zeros(len(a), dtype=bool)
    relays = np.arange(a.shape[1])
    for _ in range(MOST_PASSES):
        markets = np.flatnonzero(~settled)
        if not len(markets):
            break
        before = grants[markets]
        for relay in relays.tolist():
            here = markets, relay
            told[here] = d[markets] + added[markets][:, relays != relay].sum(axis=1)
            grants[here] = turn(relay, markets, told[here])
            added[here] = link.snr(a[here], b[here], 0.0, grants[here])
        moved = np.abs(grants[markets] - before) / budgets[markets][:, :, None]
        settled[markets] = (moved < SETTLED).all(axis=(1, 2))
        passes[markets] += 1
    return Turns(told, passes, settled)


@dataclass(frozen=True, eq=False)
class Equilibrium(Outcome[Floats]):
    """An Outcome with an axis for the relays, before that of the users. If it has not settled, it is the last pass."""

    passes: Any
    settled: Any
    costs: Floats

    @classmethod
    def of_relays(cls, outcomes: Sequence[Outcome[Any]], passes: Any, settled: Any) -> Equilibrium:
        origins = [outcome._origin for outcome in outcomes]
        fields = {
            name: np.stack([getattr(outcome, name) for outcome in outcomes], axis=-2 if name in PER_USER else -1)
            for name in (*PER_MARKET, *PER_USER)
        }
        equilibrium = cls(**fields, passes=passes, settled=settled, costs=np.array([o.model.cost for o in origins]))
        steps = [origin.steps for origin in origins] if any(origin.model.negotiate for origin in origins) else None
        vars(equilibrium)["_origin"] = origins[0]._replace(steps=steps)
        return equilibrium

    @property
    def profit(self) -> Floats:
        return self.revenue - self.costs * self.sold

    def snrs(self, a: ArrayLike, b: ArrayLike, d: ArrayLike = 0.0) -> Floats:
        """Each user's SNR, from the copies of all the relays together."""
        a, b, d = true_channels(a, b, d)
        return np.asarray(d + link.snr(a, b, 0.0, self.grants).sum(axis=-2))

    def rates(self, a: ArrayLike, b: ArrayLike, d: ArrayLike = 0.0) -> Floats:
        """Each user's rate, which has no axis for the relays."""
        return link.capacity(self.snrs(a, b, d))

    def utilities(self, a: ArrayLike, b: ArrayLike, d: ArrayLike = 0.0) -> Floats:
        """Each user's weight times the utility of its SNR, less what it pays to all the relays."""
        origin: Origin = self._origin
        return np.asarray(origin.weights * origin.model.worth(self.snrs(a, b, d)) - self.payments.sum(axis=-2))


class Rival(NamedTuple):
    """One relay's way to sell."""

    price: Any  # It is a Policy, or fixed prices, which may differ from market to market.
    scheme: Scheme
    model: Model

    def frozen(self) -> Rival:
        price = self.price.frozen() if isinstance(self.price, Policy) else self.price
        return Rival(price, self.scheme.frozen(), self.model)


def solve_relays(
    a: ArrayLike,
    b: ArrayLike,
    budgets: ArrayLike,
    price: Any = "optimal",
    scheme: Any = "ksbs",
    d: ArrayLike | None = None,
    *,
    utility: Any = "snr",
    relaying: Any = "af",
    weights: ArrayLike | None = None,
    cost: ArrayLike = 0.0,
    negotiate: bool = False,
    context: Context = NO_CONTEXT,
) -> Equilibrium:
    """Let several relays take turns, from no grants, until a pass moves no grant by 1e-7 of its budget.

    The arguments are those of `solve`. `a` and `b` are relays × users, and any axes before those are independent
    markets. `budgets`, `price`, `scheme` and `cost` each take one value for all the relays, or a list with one for
    each. `d` and `weights` have no axis for the relays.

    The result has an axis for the relays, and `passes` and `settled`. A market is given up after 200 passes.

    >>> outcome = solve_relays(a=[[4, 4], [4, 4]], b=[[1, 1], [1, 1]], budgets=2, price="clearing", utility="rate")
    >>> outcome.grants.round(6).tolist(), outcome.settled
    ([[1.0, 1.0], [1.0, 1.0]], True)
    """
    a, b = checked_users(a=a, b=b)
    if min(a.ndim, b.ndim) < 2 or a.shape[-2] != b.shape[-2] or not 1 <= a.shape[-2] <= MAX_RELAYS:
        raise ValueError(
            f"a has shape {a.shape} and b has shape {b.shape}, but both need a row for each of 1 to {MAX_RELAYS} "
            "relays, and a column for each user."
        )
    if relaying != "af":
        raise ValueError('the copies of several relays add up only under relaying="af". Use that, or `solve`.')
    relays = a.shape[-2]
    rivals = [
        Rival(
            parse_policy(its_price) if _is_policy(its_price) else checked("price", its_price, most=np.inf),
            parse_scheme(its_scheme),
            Model.of(utility, relaying, its_cost, negotiate),
        )
        for its_price, its_scheme, its_cost in zip(
            _for_each("price", price, relays),
            _for_each("scheme", scheme, relays),
            _for_each("cost", cost, relays),
            strict=True,
        )
    ]
    power = checked("budgets", budgets, least=SMALLEST)
    power = np.stack(_for_each("budgets", power, relays), axis=-1)
    d = np.zeros(a.shape[-1]) if d is None else checked_users(a=a, d=d)[1]
    weights = None if weights is None else checked_users(a=a, weights=weights)[1]
    outcomes, turns = compete(a, b, d, weights, power, rivals, context)
    if not turns.passes.ndim:
        return Equilibrium.of_relays(outcomes, turns.passes.item(), turns.settled.item())
    return Equilibrium.of_relays(outcomes, turns.passes, turns.settled)


def compete(
    a: Floats,
    b: Floats,
    d: Floats,
    weights: Floats | None,
    budgets: Floats,
    rivals: Sequence[Rival],
    context: Context = NO_CONTEXT,
) -> tuple[list[Outcome[Any]], Turns]:
    """Each relay's outcome, for arguments that are known to be good."""
    relays, users = a.shape[-2:]
    shapes = {"a": a.shape[:-2], "b": b.shape[:-2], "d": d.shape[:-1], "budgets": budgets.shape[:-1]}
    prices = np.broadcast_shapes(*(rival.price.shape for rival in rivals if not isinstance(rival.price, Policy)))
    shape = batch_shape(**shapes, weights=() if weights is None else weights.shape[:-1], price=prices)

    def flat(values: Floats, *axes: int) -> Floats:
        return np.broadcast_to(values, (*shape, *axes)).reshape(prod(shape), *axes)

    all_a, all_b, all_budgets = flat(a, relays, users), flat(b, relays, users), flat(budgets, relays)
    all_weights = None if weights is None else flat(weights, users)

    def turn(relay: int, markets: Indices, its_d: Floats) -> Floats:
        # A rule that learns is asked in every pass, but learns only from the last.
        price, scheme, model = rivals[relay].frozen()
        price = price if isinstance(price, Policy) else flat(price)[markets]
        its_weights = None if all_weights is None else all_weights[markets]
        here = markets, relay
        book = all_a[here], all_b[here], all_budgets[here]
        return solve_each(*book, price, [scheme], its_d, model, its_weights, context)[0].grants

    turns = take_turns(all_a, all_b, flat(d, users), all_budgets, turn)
    told = turns.d.reshape(*shape, relays, users)
    outcomes = []
    for relay, (price, scheme, model) in enumerate(rivals):
        book = a[..., relay, :], b[..., relay, :], budgets[..., relay]
        outcomes += solve_each(*book, price, [scheme], told[..., relay, :], model, weights, context)
    return outcomes, Turns(told, turns.passes.reshape(shape), turns.settled.reshape(shape))


def _is_policy(price: Any) -> bool:
    return isinstance(price, str | Policy) or callable(price)


def _for_each(name: str, value: Any, relays: int) -> list[Any]:
    """One value stands for every relay. Otherwise the relays lie on the last axis."""
    if isinstance(value, Policy | Scheme) or not isinstance(value, list | tuple | np.ndarray):
        return [value] * relays
    if isinstance(value, np.ndarray) or any(isinstance(part, list | np.ndarray) for part in value):
        value = np.moveaxis(np.atleast_1d(value), -1, 0)
    if len(value) not in (1, relays):
        raise ValueError(f"{name} has {len(value)} values for {relays} relays. Give one, or one for each relay.")
    return list(value) * (relays // len(value))
