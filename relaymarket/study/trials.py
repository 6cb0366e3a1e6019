"""One chunk of trials, and how chunks add up. This is all that a worker runs."""

from typing import NamedTuple

import numpy as np

from relay_game import rate, rate_spread, solve
from relay_game.market import Floats
from relaymarket.study.setting import Setting

MEASURES = ("price", "sold", "revenue", "sum_rate", "rate_spread")


class Chunk(NamedTuple):
    """Its numbers depend on these fields alone, never on where or when it runs."""

    setting: Setting
    schemes: tuple[str, ...]
    number: int
    trials: int


class Moments(NamedTuple):
    """Means and sums of squared deviations, schemes by measures."""

    trials: int
    mean: Floats
    squares: Floats

    @classmethod
    def of(cls, samples: Floats) -> "Moments":
        """Of samples on the last axis. Where they are all equal, the mean is that value and the squares are 0."""
        offsets = samples - samples[..., :1]
        trials = samples.shape[-1]
        return cls(trials, samples[..., 0] + offsets.mean(axis=-1), offsets.var(axis=-1) * trials)

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both sets of trials, by the update of Chan, Golub and LeVeque."""
        trials, shift = self.trials + other.trials, other.mean - self.mean
        weight = other.trials / trials
        return Moments(
            trials, self.mean + shift * weight, self.squares + other.squares + shift**2 * self.trials * weight
        )

    @property
    def standard_error(self) -> Floats:
        return np.sqrt(self.squares / (self.trials * max(self.trials - 1, 1)))


def run_chunk(chunk: Chunk) -> Moments:
    scenario = chunk.setting.scenario
    rng = np.random.default_rng(np.random.SeedSequence(chunk.setting.seed, spawn_key=(chunk.number,)))
    priced, now, _ = chunk.setting.scenario.draw_priced(rng, chunk.trials)
    price = scenario.policy if priced is now else solve(priced.a, priced.b, scenario.budget, scenario.policy).price
    samples = []
    for scheme in chunk.schemes:
        outcome = solve(now.a, now.b, scenario.budget, price, scheme, now.d)
        rates = rate(*now, outcome.grants)
        samples.append([outcome.price, outcome.sold, outcome.revenue, rates.sum(axis=-1), rate_spread(rates)])
    return Moments.of(np.array(samples))
