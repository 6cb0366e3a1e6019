"""A scenario at one value of the key that a study varies, and the trials drawn from it."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from protocol.errors import BadInput
from relay_game.market import Floats
from relaymarket.scenario import Channels, Scenario, load
from relaymarket.study.values import Value

log = logging.getLogger("relaymarket.study")


@dataclass(frozen=True)
class Setting:
    value: Value
    scenario: Scenario
    seed: int

    @property
    def follows_trace(self) -> bool:
        trace = self.scenario._network.trace
        return bool(trace and trace.length)

    @property
    def random(self) -> bool:
        """Whether one trial can differ from another."""
        return self.follows_trace or self.scenario._network.fading is not None

    @property
    def in_milliwatts(self) -> bool:
        return "noise_dbm" in self.scenario._document.top.values

    def draw(self, rng: np.random.Generator, trials: int) -> tuple[Channels, Channels]:
        """Rounds taken at random from long runs: the channels when each one's price was set, and its own."""
        scenario, network = self.scenario, self.scenario._network
        if scenario.reprice_every == 1:
            channels = scenario.draw(rng, trials)
            return channels, channels
        rounds = 1 + rng.integers(scenario.rounds if self.follows_trace else scenario.reprice_every, size=trials)
        ages = (rounds - 1) % scenario.reprice_every
        then, now = network._mean_gains(rounds - ages), network._mean_gains(rounds)
        if network.fading is None:
            return network._channels(then, None), network._channels(now, None)
        before, after = fade_twice(rng, now.shape, np.power(network.fading.correlation, ages[:, None, None]))
        return network._channels(then, before), network._channels(now, after)


def fade_twice(rng: np.random.Generator, shape: tuple[int, ...], correlation: float | Floats) -> tuple[Floats, Floats]:
    """Rayleigh factors on power gains at two times, between which the amplitudes have the given correlation."""
    before, renewal = rng.standard_normal((2, 2, *shape))  # each with its real and imaginary parts
    after = correlation * before + np.sqrt(1 - correlation**2) * renewal
    return (before**2).mean(axis=0), (after**2).mean(axis=0)


def read_settings(
    path: Path, key: str, values: Sequence[Value], overrides: Mapping[str, object], seed: int | None = None
) -> list[Setting]:
    """Loads the scenario at every value, so that a bad one is refused before any work. The seed defaults to its own."""
    if key in overrides or (key == "fading.seed" and seed is not None):
        raise BadInput(f"{key} is both varied and fixed by another flag. Leave that flag out.")
    settings = []
    for value in values:
        scenario = load(path, {**overrides, key: value})
        own_seed = fading.seed if (fading := scenario._network.fading) else 0
        settings.append(Setting(value, scenario, own_seed if seed is None else seed))

    if not settings[0].random:
        log.warning("The channels of %s never change, so every trial is the same. [fading] makes them random.", path)
    if key == "rounds" and not settings[0].follows_trace:
        log.warning("rounds changes no mean: a study draws --trials rounds, however long a run would be.")
    if key == "fading.correlation" and settings[0].scenario.reprice_every == 1:
        log.warning("fading.correlation changes no mean while every price is fresh. Try --reprice-every 5.")
    return settings
