"""All the users' links together, as arrays: their stated or measured gains, and fading on top."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from protocol.limits import LARGEST
from relay_game import price_age
from relaymarket.scenario.channels.fading import Fading, fade_twice
from relaymarket.scenario.channels.users import User
from relaymarket.scenario.traces.trace import Floats, Rounds, Trace
from user_node.channel import snrs

_BLOCK = 256  # rounds that are looked up in a trace at once


class Channels(NamedTuple):
    """Users lie on the last axis."""

    a: Floats
    b: Floats
    d: Floats


class Network:
    """Its arrays of gains end in two axes: the three links of a user, and the users."""

    def __init__(self, users: list[User], noise: float, trace: Trace | None, fading: Fading | None) -> None:
        self.trace, self.fading, self._noise = trace, fading, noise
        self._power = np.array([user.power for user in users])
        self._gains = np.array([user.gains for user in users]).T
        self._stated_b = np.array([np.nan if user.b is None else user.b for user in users])
        self._links = [(leg, index, link) for index, user in enumerate(users) for leg, link in enumerate(user.links)]
        first: dict[object, int] = {}
        self._first_with_destination = np.array(
            [first.setdefault(user.destination or index, index) for index, user in enumerate(users)]
        )

    @property
    def moves(self) -> bool:
        """Whether a trace changes the mean gains from round to round."""
        return bool(self.trace and self.trace.length)

    def rounds(self, count: int) -> Iterator[Channels]:
        factors = self.fading.rounds(self._gains.shape) if self.fading else None
        for start in range(1, count + 1, _BLOCK):
            for gains in self._mean_gains(np.arange(start, min(start + _BLOCK, count + 1))):
                yield self._channels(gains, next(factors) if factors else None)

    def draw(self, rng: np.random.Generator, trials: int, rounds: int) -> Channels:
        gains = self._mean_gains(rng.integers(1, rounds + 1, trials) if self.moves else np.ones(trials, dtype=np.int64))
        return self._channels(gains, rng.standard_exponential(gains.shape) if self.fading else None)

    def draw_pairs(self, rng: np.random.Generator, trials: int, rounds: int, every: int) -> tuple[Channels, Channels]:
        drawn = 1 + rng.integers(rounds if self.moves else every, size=trials)
        ages = price_age(drawn, every)
        then, now = self._mean_gains(drawn - ages), self._mean_gains(drawn)
        if self.fading is None:
            return self._channels(then, None), self._channels(now, None)
        before, after = fade_twice(rng, now.shape, np.power(self.fading.correlation, ages[:, None, None]))
        return self._channels(then, before), self._channels(now, after)

    def _mean_gains(self, rounds: Rounds) -> Floats:
        gains = np.broadcast_to(self._gains, (len(rounds), *self._gains.shape))
        if self.trace:
            gains = gains.copy()
            for leg, index, link in self._links:
                gains[:, leg, index] = self.trace.gains(link, rounds) / self._noise
        return gains

    def _channels(self, gains: Floats, factors: Floats | None) -> Channels:
        if factors is not None:
            factors[..., 1, :] = factors[..., 1, self._first_with_destination]
            gains = gains * factors
        a, b, d = snrs(self._power, gains[..., 0, :], gains[..., 1, :], gains[..., 2, :])
        if factors is None:
            b = np.where(np.isnan(self._stated_b), b, self._stated_b)
        return Channels(np.minimum(a, LARGEST), np.minimum(b, LARGEST), np.minimum(d, np.finfo(float).max))
