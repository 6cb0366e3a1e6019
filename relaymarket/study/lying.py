"""What a user gains by reporting a false a and b, when it knows the others' true reports."""

from typing import Any, NamedTuple

import numpy as np

from relay_game import SCHEMES, Scheme, snr, solve
from relay_game.market import LARGEST, SMALLEST, Floats
from relaymarket.results.local_market import order_of_names
from relaymarket.scenario import Channels
from relaymarket.study.moments import Moments, ratio_samples
from relaymarket.study.setting import Setting
from relaymarket.study.trials import Chunk, in_order

ROUNDING = 1e-12  # of the SNR that the liar buys; a smaller gain is none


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
    true: Channels, liar: int, budget: float, price: Any, scheme: Scheme = SCHEMES["ksbs"], search: Search = SEARCH
) -> BestLies:
    """The channels are markets × users. `price` is a policy, or a column with a number for each market."""
    own_a, own_b = true.a[:, [liar]], true.b[:, [liar]]

    def surplus_after(factors: Floats) -> Floats:
        """Of markets × lies × 2 factors."""
        a, b = (np.repeat(values[:, None], factors.shape[1], axis=1) for values in (true.a, true.b))
        a[..., liar] = _in_range(own_a * factors[..., 0])
        b[..., liar] = _in_range(own_b * factors[..., 1])
        outcome = solve(a, b, budget, price, scheme, true.d[:, None])
        return snr(own_a, own_b, 0.0, outcome.grants[..., liar]) - outcome.payments[..., liar]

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
    real = gain > ROUNDING * snr(own_a, own_b, 0.0, budget)[:, 0]
    return BestLies(honest=honest, gain=gain * real, factors=np.exp(best[:, 0]))


def _in_range(told: Floats) -> Floats:
    return np.clip(told, SMALLEST, LARGEST) * (told > 0)


def run_lying_chunk(setting: Setting, chunk: Chunk) -> list[Moments]:
    """For each scheme, the moments that give the first user's mean best gain over its mean honest surplus."""
    rng = np.random.default_rng(np.random.SeedSequence(setting.seed, spawn_key=(chunk.number, 1)))
    order = order_of_names(setting.scenario.names)
    then, now, held = in_order(setting.scenario.draw_priced(rng, chunk.trials), order)
    budget, liar = setting.scenario.budget, order.index(0)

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
                price = solve(then.a[trials], then.b[trials], budget, policy).price
                found = best_lies(true, liar, budget, price[:, None], scheme.frozen())
            else:
                price = policy
                found = best_lies(true, liar, budget, policy.frozen(), scheme.frozen())
            honest[trials], gain[trials] = found.honest, found.gain
            if learns:
                solve(true.a, true.b, budget, price, scheme, true.d)
        results.append(Moments.of(ratio_samples(gain, honest)))
    return results
