"""All the users' links together, as arrays: their stated, measured or moving gains, and fading on top."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocol.limits import LARGEST
from relay_game import price_age
from relay_game.market import PerMarket
from relaymarket.readers.section import POINT_KEYS
from relaymarket.readers.traces.trace import Floats, LinkTrace, Rounds
from relaymarket.scenario.channels.fading import Fade, Fading
from relaymarket.scenario.channels.geometry import Geometry, Positions
from relaymarket.scenario.channels.recording import Recording
from relaymarket.scenario.channels.users import StatedUser
from user_node.channel import GAINS, SNR_KEYS, snrs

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


class _Means(NamedTuple):
    """What the users' channels are before fading, with rounds on the first axis."""

    power: Floats
    gains: Floats
    stated_b: Floats  # It is NaN where b follows from the gains. A b that is stated keeps its last digit.


class Network:
    """Its arrays of gains are relative to the noise, and end in two axes: the three links of a user, and the users.

    It holds the links of one relay. Of several relays, the first fades as it would alone. Each of the others draws what
    the first does, keeps the direct links of that, and draws its own links afresh.
    """

    def __init__(
        self,
        users: list[StatedUser],
        noise: float,
        *,
        trace: LinkTrace | None,
        recording: Recording | None,
        geometry: Geometry | None,
        fading: Fading | None,
        relay_index: int = 0,
    ) -> None:
        self.trace, self.recording, self.geometry, self.fading = trace, recording, geometry, fading
        self._noise, self._relay_index = noise, relay_index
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
        self._has_paths = recording is not None and any(key in recording.values for key in POINT_KEYS)
        self._nodes_move = geometry is not None and (geometry.moves or self._has_paths)
        self.moves = self.length is not None or self._nodes_move  # Whether mean gains change from round to round.

    @property
    def length(self) -> int | None:
        """How many rounds the measurements cover, if they change with time."""
        return min((each.length for each in (self.trace, self.recording) if each and each.length), default=None)

    def fades(self, seed: int | None = None) -> Iterator[Fade | None]:
        if not self.fading:
            return repeat(None)
        fading = self.fading if seed is None else replace(self.fading, seed=seed)
        first = fading.rounds(self._gains.shape)
        if not self._relay_index:
            return first
        return map(_with_direct_links, fading.rounds(self._gains.shape, self._relay_index), first, strict=False)

    def positions(self, rounds: Rounds) -> Positions | None:
        if self.geometry is None:
            return None
        relay, sources, destinations = self.geometry.positions(rounds)
        if self.recording:
            sources = self.recording.over(sources, "position", rounds)
            destinations = self.recording.over(destinations, "destination", rounds)
        return Positions(relay, sources, destinations)

    def first_collision(self, rounds: int) -> tuple[int, int] | None:
        """The first round in which the two ends of a link are at one point, and that link's user."""
        if self._has_paths and (positions := self.positions(np.arange(1, min(rounds, self.length or 1) + 1))):
            touching = np.argwhere(~positions.links().any(axis=-1))
            return next(((int(round) + 1, int(user)) for round, _, user in touching), None)
        return self.geometry.first_collision(rounds) if self.geometry else None

    def rounds(self, count: int, seed: int | None = None) -> Iterator[Channels]:
        fades = self.fades(seed)
        block = max(_BLOCK // len(self._power), 1)
        for start in range(1, count + 1, block):
            for means in zip(*self._means(np.arange(start, min(start + block, count + 1))), strict=True):
                yield self._channels(_Means(*means), self._factors(next(fades)))

    def channels_at(self, round: int, fade: Fade | None, positions: Positions | None) -> Channels:
        return self._channels(self._means_at(round, positions), self._factors(fade))

    def amplitudes_at(self, round: int, fade: Fade | None, positions: Positions | None) -> Amplitudes:
        means, factors = self._means_at(round, positions), self._factors(fade)
        a, _, d = self._channels(means, factors)
        from_relay = means.gains[FROM_RELAY] * (1.0 if factors is None else factors[FROM_RELAY])
        phases = self._phases
        if self.recording:
            phases = self.recording.phases_over(phases, self._wrapped(round))
        if self.fading and fade is not None:
            phases = phases + self._shared(self.fading.phases(fade))
        return Amplitudes(*np.sqrt([a, from_relay, d]) * np.exp(1j * phases))

    def draw(self, rng: np.random.Generator, trials: int, rounds: int) -> Channels:
        means = self._means(rng.integers(1, rounds + 1, trials) if self.moves else np.ones(trials, dtype=np.int64))
        if not self.fading:
            return self._channels(means, None)
        factors = self.fading.draw_factors(rng, means.gains.shape)
        if self._relay_index:
            own_rng = np.random.default_rng([int(rng.integers(2**63)), self._relay_index])
            factors = _with_direct_links(self.fading.draw_factors(own_rng, means.gains.shape), factors)
        return self._channels(means, self._shared(factors))

    def draw_pairs(self, rng: np.random.Generator, trials: int, rounds: int, every: int) -> PricedRounds:
        drawn = 1 + rng.integers(rounds if self.moves else every, size=trials)
        ages = price_age(drawn, every)
        then, now = self._means(drawn - ages), self._means(drawn)
        before = after = None
        if self.fading:
            before = self.fading.start(rng, now.gains.shape)
            after = self.fading.step(rng, before, np.power(self.fading.correlation, ages[:, None, None]))
        priced, own = self._channels(then, self._factors(before)), self._channels(now, self._factors(after))
        return PricedRounds(then=priced, now=own, held=ages > 0)

    def _wrapped(self, rounds: PerMarket) -> PerMarket:
        """A run without end plays the measurements again."""
        return (rounds - 1) % self.length + 1 if self.length else rounds

    def _means_at(self, round: int, positions: Positions | None) -> _Means:
        return _Means(*(values[0] for values in self._means(np.array([round]), positions)))

    def _means(self, rounds: Rounds, positions: Positions | None = None) -> _Means:
        power, gains, stated_b = (
            np.broadcast_to(values, (len(rounds), *values.shape))
            for values in (self._power, self._gains, self._stated_b)
        )
        if positions is None and self._nodes_move:
            positions = self.positions(rounds)
        if self.geometry and positions:
            gains = np.where(self.geometry.placed, self.geometry.gains(positions) / self._noise, gains)
        rounds = self._wrapped(rounds)
        if self.trace:
            gains = gains.copy()
            for leg, index, link in self._measured:
                gains[:, leg, index] = self.trace.gains(link, rounds) / self._noise
        means = _Means(power, gains, stated_b)
        return self._recorded(means, self.recording, rounds) if self.recording else means

    def _recorded(self, stated: _Means, recording: Recording, rounds: Rounds) -> _Means:
        to_relay, from_relay, direct = (
            recording.over(stated.gains[:, leg], gain, rounds, divisor=self._noise) for leg, gain in enumerate(GAINS)
        )
        b = recording.over(stated.stated_b, "b", rounds)
        if any(key in recording.values for key in SNR_KEYS):
            to_relay, direct = recording.over(to_relay, "a", rounds), recording.over(direct, "d", rounds)
            behind_b = np.divide(b * (to_relay + 1), to_relay, out=np.zeros(b.shape), where=to_relay > 0)
            from_relay = np.where(recording.covered, behind_b, from_relay)
        power = recording.over(stated.power, "power", rounds)
        return _Means(power, np.stack([to_relay, from_relay, direct], axis=1), b)

    def _factors(self, fade: Fade | None) -> Floats | None:
        return self._shared(self.fading.factors(fade)) if self.fading and fade is not None else None

    def _shared(self, values: Floats) -> Floats:
        """Changes the values in place, so that users with one destination share the relay's link to it."""
        values[..., FROM_RELAY, :] = values[..., FROM_RELAY, self._first_with_destination]
        return values

    def _channels(self, means: _Means, factors: Floats | None) -> Channels:
        gains = means.gains if factors is None else means.gains * factors
        a, b, d = snrs(means.power, gains[..., TO_RELAY, :], gains[..., FROM_RELAY, :], gains[..., DIRECT, :])
        if factors is None:
            b = np.where(np.isnan(means.stated_b), b, means.stated_b)
        return Channels(np.minimum(a, LARGEST), np.minimum(b, LARGEST), np.minimum(d, np.finfo(float).max))


def _with_direct_links(own: Floats, first: Floats) -> Floats:
    """One relay's fades or factors, with those of the first relay for the direct links."""
    joined = own.copy()
    joined[..., DIRECT, :] = first[..., DIRECT, :]
    return joined


def side_by_side(each_relay: Iterable[Channels]) -> Channels:
    """One set of channels, whose a and b have an axis for the relays before that of the users."""
    a, b, d = zip(*each_relay, strict=True)
    return Channels(np.stack(a, axis=-2), np.stack(b, axis=-2), d[0])
