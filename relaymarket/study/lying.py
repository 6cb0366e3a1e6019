"""What a user gains by reporting a false a and b, when it knows the others' true reports."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from relay_game import SCHEMES, Context, Model, Scheme, solve_each
from relay_game.market import LARGEST, SMALLEST, Floats
from relay_game.model import PAPER
from relay_game.stackelberg import NO_CONTEXT
from relaymarket.results.local_market import order_of_names, weights_of
from relaymarket.scenario import Channels
from relaymarket.study.moments import Moments, ratio_samples
from relaymarket.study.setting import Setting
from relaymarket.study.trials import Chunk, in_order, price_alone, solve_trials

ROUNDING = 1e-12  # of what the budget is worth to the liar; a smaller gain is none


class Search(NamedTuple):
    """A grid of factors on a and b, then finer ones around the best so far. It may miss a lie, but invents none."""

    reach: float  # a lie is at most this many times too high or too low
    points: tuple[int, ...]  # along each side of each grid; odd, so that a grid holds its centre

    @property
    def lies(self) -> int:
        return sum(points**2 for points in self.points)


SEARCH = Search(reach=8, points=(11, 5, 5, 5, 5))


class BestLies(NamedTuple):
    """For each market: the liar's true surplus when honest, what its best lie adds, and the factors on a and b."""

    honest: Floats
    gain: Floats
    factors: Floats


def best_lies(
    true: Channels,
    liar: int,
    budget: float,
    price: Any,
    scheme: Scheme = SCHEMES["ksbs"],
    search: Search = SEARCH,
    model: Model = PAPER,
    weights: Floats | None = None,
    context: Context = NO_CONTEXT,
) -> BestLies:
    """The channels are markets × users. `price` is a policy, or a column with a number for each market."""
    own_a, own_b, own_d = (values[:, [liar]] for values in true)
    value = partial(model.value, own_a, own_b, own_d, 1.0 if weights is None else weights[liar])

    def surplus_after(factors: Floats) -> Floats:
        """Of markets × lies × 2 factors."""
        a, b = (np.repeat(values[:, None], factors.shape[1], axis=1) for values in (true.a, true.b))
        a[..., liar] = _in_range(own_a * factors[..., 0])
        b[..., liar] = _in_range(own_b * factors[..., 1])
        [outcome] = solve_each(a, b, budget, price, [scheme], true.d[:, None], model, weights, context)
        return np.asarray(value(outcome.grants[..., liar]) - outcome.payments[..., liar])

    # Lies are held as the logarithms of their factors.
    markets, widest = np.arange(len(true.a)), np.log(search.reach)
    best, reach = np.zeros((len(markets), 1, 2)), widest
    honest = highest = surplus_after(np.exp(best))[:, 0]
    for points in search.points:
        steps = np.linspace(-reach, reach, points)
        grid = np.dstack(np.meshgrid(steps, steps)).reshape(-1, 2)
        lies = np.clip(best + grid, -widest, widest)
        surpluses = surplus_after(np.exp(lies))
        winner = surpluses.argmax(axis=1)
        best, highest = lies[markets, winner][:, None], surpluses[markets, winner]
        reach = steps[1] - steps[0]
    gain = highest - honest
    real = gain > ROUNDING * value(budget)[:, 0]
    return BestLies(honest=honest, gain=gain * real, factors=np.exp(best[:, 0]))


def _in_range(told: Floats) -> Floats:
    return np.clip(told, SMALLEST, LARGEST) * (told > 0)


def run_lying_chunk(setting: Setting, chunk: Chunk) -> list[Moments]:
    """For each scheme, the moments that give the first user's mean best gain over its mean honest surplus."""
    rng = np.random.default_rng(np.random.SeedSequence(setting.seed, spawn_key=(chunk.number, 1)))
    order = order_of_names(setting.scenario.names)
    then, now, held = in_order(setting.scenario.draw_priced(rng, chunk.trials), order)
    budget, liar = setting.scenario.budget, order.index(0)
    weights, context = weights_of(setting.scenario, order), Context(sorted(setting.scenario.names))
    search = partial(best_lies, model=setting.model, weights=weights, context=context)

    results = []
    for scheme in (scheme.fresh() for scheme in setting.schemes):
        policy = setting.policy.fresh()
        holds = held & (not scheme.auction)
        # Rules that learn take the trials one by one. The lies are tried on copies, and only the truth is learnt from.
        learns = any(rule and rule.keeps_state for rule in (policy.rule, scheme.rule))
        groups = np.arange(chunk.trials)[:, None] if learns else [np.flatnonzero(holds), np.flatnonzero(~holds)]
        honest, gain = np.empty((2, chunk.trials))
        for trials in filter(len, groups):
            true = Channels(*(values[trials] for values in now))
            if holds[trials[0]]:
                # No lie moves a price that was set in an earlier round.
                price: Any = price_alone(setting, Channels(*(values[trials] for values in then)), policy)
                found = search(true, liar, budget, price[:, None], scheme.frozen())
            else:
                price = policy
                found = search(true, liar, budget, policy.frozen(), scheme.frozen())
            honest[trials], gain[trials] = found.honest, found.gain
            if learns:
                solve_trials(setting, true, price, [scheme])
        results.append(Moments.of(ratio_samples(gain, honest)))
    return results
