"""All the users' links together, as arrays: their stated, measured or moving gains, and fading on top."""

from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocol.limits import LARGEST
from relay_game import price_age
from relaymarket.scenario.channels.fading import Fade, Fading
from relaymarket.scenario.channels.geometry import Geometry, Positions
from relaymarket.scenario.channels.users import User
from relaymarket.scenario.traces.trace import Floats, Rounds, Trace
from user_node.channel import snrs

TO_RELAY, FROM_RELAY, DIRECT = range(3)  # The order of a user's links.
_BLOCK = 65_536  # Mean gains are worked out for about this many users and rounds at once.


class Channels(NamedTuple):
    """Users lie on the last axis."""

    a: Floats
    b: Floats
    d: Floats


class PricedRounds(NamedTuple):
    """Rounds taken at random: the channels when each one's price was set, its own, and whether that was earlier."""

    then: Channels
    now: Channels
    held: NDArray[np.bool_]


class Amplitudes(NamedTuple):
    """Each user's complex links, for a source that sends with power 1 and noise of power 1.

    So a = |f|², d = |h|² and b = |g|²·a/(a + 1).
    """

    f: NDArray[np.complex128]
    g: NDArray[np.complex128]
    h: NDArray[np.complex128]


class Network:
    """Its arrays of gains are relative to the noise, and end in two axes: the three links of a user, and the users."""

    def __init__(
        self, users: list[User], noise: float, *, trace: Trace | None, geometry: Geometry | None, fading: Fading | None
    ) -> None:
        self.trace, self.geometry, self.fading = trace, geometry, fading
        self._noise = noise
        self._power = np.array([user.power for user in users])
        self._gains = np.array([user.gains for user in users]).T
        self._stated_b = np.array([np.nan if user.b is None else user.b for user in users])
        self._measured = [(leg, index, link) for index, user in enumerate(users) for leg, link in enumerate(user.links)]
        first: dict[object, int] = {}
        self._first_with_destination = np.array(
            [first.setdefault(user.destination or index, index) for index, user in enumerate(users)]
        )
        # A scenario states no phases. Arbitrary ones make a receiver estimate them, as a real one must.
        self._phases = self._shared(np.random.default_rng(0).uniform(-np.pi, np.pi, self._gains.shape))
        self._nodes_move = geometry is not None and geometry.moves

    @property
    def length(self) -> int | None:
        """How many rounds the measurements cover, if they change with time."""
        return self.trace.length if self.trace else None

    @property
    def moves(self) -> bool:
        """Whether the mean gains change from round to round."""
        return self.length is not None or self._nodes_move

    def fades(self) -> Iterator[Fade | None]:
        return self.fading.rounds(self._gains.shape) if self.fading else repeat(None)

    def rounds(self, count: int) -> Iterator[Channels]:
        fades = self.fades()
        block = max(_BLOCK // len(self._power), 1)
        for start in range(1, count + 1, block):
            for gains in self._mean_gains(np.arange(start, min(start + block, count + 1))):
                yield self._channels(gains, self._factors(next(fades)))

    def channels_at(self, round: int, fade: Fade | None, positions: Positions | None) -> Channels:
        [gains] = self._mean_gains(np.array([round]), positions)
        return self._channels(gains, self._factors(fade))

    def amplitudes_at(self, round: int, fade: Fade | None, positions: Positions | None) -> Amplitudes:
        [gains] = self._mean_gains(np.array([round]), positions)
        factors = self._factors(fade)
        a, _, d = self._channels(gains, factors)
        from_relay = gains[FROM_RELAY] if factors is None else gains[FROM_RELAY] * factors[FROM_RELAY]
        phases = self._phases
        if self.fading and fade is not None:
            phases = phases + self._shared(self.fading.phases(fade))
        return Amplitudes(*np.sqrt([a, from_relay, d]) * np.exp(1j * phases))

    def draw(self, rng: np.random.Generator, trials: int, rounds: int) -> Channels:
        gains = self._mean_gains(rng.integers(1, rounds + 1, trials) if self.moves else np.ones(trials, dtype=np.int64))
        return self._channels(gains, self._shared(self.fading.draw_factors(rng, gains.shape)) if self.fading else None)

    def draw_pairs(self, rng: np.random.Generator, trials: int, rounds: int, every: int) -> PricedRounds:
        drawn = 1 + rng.integers(rounds if self.moves else every, size=trials)
        ages = price_age(drawn, every)
        then, now = self._mean_gains(drawn - ages), self._mean_gains(drawn)
        before = after = None
        if self.fading:
            before = self.fading.start(rng, now.shape)
            after = self.fading.step(rng, before, np.power(self.fading.correlation, ages[:, None, None]))
        priced, own = self._channels(then, self._factors(before)), self._channels(now, self._factors(after))
        return PricedRounds(then=priced, now=own, held=ages > 0)

    def _mean_gains(self, rounds: Rounds, positions: Positions | None = None) -> Floats:
        gains = np.broadcast_to(self._gains, (len(rounds), *self._gains.shape))
        if self.geometry and (positions or self._nodes_move):
            path_gains = self.geometry.gains(positions or self.geometry.positions(rounds))
            gains = np.where(self.geometry.placed, path_gains / self._noise, gains)
        if self.length:
            rounds = (rounds - 1) % self.length + 1  # A run without end plays the measurements again.
        if self.trace:
            gains = gains.copy()
            for leg, index, link in self._measured:
                gains[:, leg, index] = self.trace.gains(link, rounds) / self._noise
        return gains

    def _factors(self, fade: Fade | None) -> Floats | None:
        return self._shared(self.fading.factors(fade)) if self.fading and fade is not None else None

    def _shared(self, values: Floats) -> Floats:
        """Changes the values in place, so that users with one destination share the relay's link to it."""
        values[..., FROM_RELAY, :] = values[..., FROM_RELAY, self._first_with_destination]
        return values

    def _channels(self, gains: Floats, factors: Floats | None) -> Channels:
        if factors is not None:
            gains = gains * factors
        a, b, d = snrs(self._power, gains[..., TO_RELAY, :], gains[..., FROM_RELAY, :], gains[..., DIRECT, :])
        if factors is None:
            b = np.where(np.isnan(self._stated_b), b, self._stated_b)
        return Channels(np.minimum(a, LARGEST), np.minimum(b, LARGEST), np.minimum(d, np.finfo(float).max))
