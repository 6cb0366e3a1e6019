"""What happens to transmissions between the nodes. It does no I/O: `air` gives it messages and a way to send."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from protocol.codec import Malformed
from protocol.messages import Stamp
from protocol.node import RELAY, Node
from relaymarket.radio import messages as m
from relaymarket.radio.baseband import Samples, mean_power, through_link
from relaymarket.scenario import Amplitudes, Scenario

Links = Callable[[int], tuple[Sequence[str], Amplitudes]]  # from a round's number to its users and their links

_ROUNDS_KEPT = 8  # A user that bought nothing may send its payload after the relay has moved on.
_LONGEST_JUMP = 10_000_000  # rounds, to where a relay carries on from its ledger
_MOST_SOURCE_POWER = 1.001  # The power that the scenario gives a user is already inside f and h.


class ScenarioLinks:
    """A scenario's links in any round. Fading has a memory, so the rounds before it are drawn first."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._fades, self._next_round = scenario.fades(), 1

    def __call__(self, round: int) -> tuple[Sequence[str], Amplitudes]:
        if not 1 <= round <= self._next_round + _LONGEST_JUMP:
            raise Malformed(f"rounds count from 1, and the air skips at most {_LONGEST_JUMP:,} - at `$.stamp`")
        if round < self._next_round:
            self._fades, self._next_round = self._scenario.fades(), 1
        fade = next(islice(self._fades, round - self._next_round, None))
        self._next_round = round + 1
        return self._scenario.names, self._scenario.amplitudes_at(round, fade)


class UserLinks(NamedTuple):
    """Complex amplitudes, named as in the paper."""

    f: complex  # from the source to the relay
    g: complex  # from the relay to the destination
    h: complex  # from the source to the destination

    def too_strong(self, budget: float) -> str | None:
        """Why these links cannot be simulated, if they cannot."""
        snr = max(abs(self.f) ** 2, budget * abs(self.g) ** 2, abs(self.h) ** 2)
        if snr <= m.MAX_SNR:
            return None
        return f"a link has an SNR of {10 * math.log10(snr):.0f} dB, and the air carries at most 120 dB"


def links_by_name(names: Sequence[str], amplitudes: Amplitudes) -> dict[str, UserLinks]:
    return {name: UserLinks(*map(complex, links)) for name, *links in zip(names, *amplitudes, strict=True)}


@dataclass
class _Round:
    stamp: Stamp
    links: dict[str, UserLinks]
    relay_pilots: Samples
    budget: float


class Medium:
    """Each user has a band of its own, so nothing interferes. A node is named as in `Join`: the relay by None."""

    def __init__(self, links: Links, sizes: m.Welcome, seed: int, send: Callable[[Node, m.Message], bool]) -> None:
        """`send` says whether that node is on the air."""
        self._links, self._sizes, self._seed, self._send = links, sizes, seed, send
        self._rounds: dict[Stamp, _Round] = {}
        self._early_pilots: dict[str, tuple[Stamp, Samples]] = {}  # those that overtook the relay's

    def from_relay(self, message: m.Message) -> None:
        """Raises Malformed."""
        if isinstance(message, m.Estimate | m.Skipped):
            self._send(Node.user(message.name), message)
            return
        assert isinstance(message, m.Send)
        samples, power = self._checked(message)
        if message.part == "pilots":
            self._open_round(message.stamp, samples, power)
        elif round := self._rounds.get(message.stamp):
            if message.to is None or message.to not in round.links:
                raise Malformed("the relay's payload needs the name of a user on the air - at `$.to`")
            if problem := round.links[message.to].too_strong(power):
                raise Malformed(problem)
            self._hear(round, message.to, "g", "payload", samples)
            self._send(RELAY, m.Aired(round.stamp, message.to))

    def from_user(self, name: str, message: m.Message) -> None:
        """Raises Malformed."""
        if not isinstance(message, m.Send):
            raise Malformed("only the relay sends that message")
        samples, power = self._checked(message)
        if power > _MOST_SOURCE_POWER:
            raise Malformed(f"a source sends with a mean power of at most 1, and this frame has {power:.4g}")
        if round := self._rounds.get(message.stamp):
            self._spread(round, name, message.part, samples)
        elif message.part == "pilots":
            self._early_pilots[name] = message.stamp, samples
        else:
            self._send(
                Node.user(name), m.Skipped(message.stamp, name, "the air has not heard the relay open this round")
            )

    def _checked(self, frame: m.Send) -> tuple[Samples, float]:
        samples = m.read_samples(frame, self._sizes)
        power = mean_power(samples)
        if not math.isfinite(power):
            raise Malformed(f"a sample in a frame of {frame.part} is infinite or not a number")
        return samples, power

    def _open_round(self, stamp: Stamp, pilots: Samples, budget: float) -> None:
        round = self._rounds[stamp] = _Round(stamp, links_by_name(*self._links(stamp.round)), pilots, budget)
        if len(self._rounds) > _ROUNDS_KEPT:
            del self._rounds[next(iter(self._rounds))]
        for name, (their_stamp, samples) in list(self._early_pilots.items()):
            if their_stamp == stamp:
                del self._early_pilots[name]
                self._spread(round, name, "pilots", samples)

    def _spread(self, round: _Round, name: str, part: m.Part, samples: Samples) -> None:
        """A source's transmission reaches the relay and its own destination."""
        links = round.links.get(name)
        if problem := links.too_strong(round.budget) if links else "the air has no links for this user":
            self._send(Node.user(name), m.Skipped(round.stamp, name, problem))
            return
        relay_listens = self._hear(round, name, "f", part, samples)
        self._hear(round, name, "h", part, samples)
        if not relay_listens:
            self._send(Node.user(name), m.Skipped(round.stamp, name, "the relay is not on the air"))
        elif part == "pilots":
            self._hear(round, name, "g", part, round.relay_pilots)

    def _hear(self, round: _Round, name: str, link: str, part: m.Part, sent: Samples) -> bool:
        """Pass a frame over one link of this user. Its noise has its own seed, so the order of frames is no matter."""
        label = int.from_bytes(f"{round.stamp.round} {link} {part} {name}".encode(), "little")
        rng = np.random.default_rng([self._seed, label])
        heard = through_link(sent, getattr(round.links[name], link), rng)
        sender = None if link == "g" else name
        receiver = RELAY if link == "f" else Node.user(name)
        return self._send(receiver, m.Heard(round.stamp, part, heard.tobytes(), sender))
