"""What joins one user's sessions with several relays, which know nothing of each other. It does no I/O.

The destination combines every copy. So towards one relay, what the others add counts as part of d.
"""

import logging
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from protocol.errors import Unreachable
from user_node.channel import Channel
from user_node.checks.buyer import Buyer
from user_node.choice import Choice, every_relay
from user_node.damping import Damping
from user_node.user import User

log = logging.getLogger("relaymarket.user")

NO_LINK = Channel(0, 0)


@dataclass
class _Branch:
    """The way through one relay."""

    user: User
    measure: Callable[[int], Channel | None]
    opened: int = 0  # The latest round that this relay has opened.
    measured: int = 0  # The round that `channel` is of.
    channel: Channel | None = None
    has_failed: bool = False
    damping: Damping = field(default_factory=lambda: Damping(0.0))
    damped_for: tuple[Channel, int] | None = None  # The channel, and the number of other relays.

    def channel_in(self, round: int) -> Channel | None:
        if round != self.measured:
            self.measured, self.channel = round, self.measure(round)
        return self.channel

    def channel_to_compare(self, round: int, now: float) -> Channel:
        """For a choice in another relay's round. Each relay counts its own rounds, so this one may be far from it."""
        if not self.user.is_served_in(round, now):
            return NO_LINK
        if round == self.opened + 1 or not self.measured:
            self.channel_in(self.opened + 1)
        return self.channel or NO_LINK

    def added_snr(self) -> float:
        standing = self.user.account.standing_grant
        if standing is None:
            return 0.0
        return Buyer(standing.true_a or 0.0, standing.true_b or 0.0).added_snr(standing.grant)

    def damped(self, added: float, channel: Channel, others: int) -> float:
        """Two relays settle by themselves. A new channel, or a relay that comes or goes, is no swing."""
        if others < 2 or (channel, others) != self.damped_for:
            self.damping, self.damped_for = Damping(added), (channel, others)
        return self.damping.follow(added)


class Combiner:
    def __init__(self, choose: Choice) -> None:
        self._choose = choose
        self._branches: dict[str, _Branch] = {}
        self._chosen: Collection[str] = ()
        self._chosen_for: tuple[int, dict[str, Channel]] | None = None

    def add(self, relay: str, user: User, measure: Callable[[int], Channel | None]) -> None:
        """`measure` gives the channel towards that relay, whose d is the direct link alone."""
        self._branches[relay] = _Branch(user, measure)

    def channel_towards(self, relay: str, round: int, now: float) -> Channel | None:
        """What to trade on in that relay's round, or None to sit it out."""
        own = self._branches[relay]
        own.opened = round
        channel = own.channel_in(round)
        if channel is None or not self._buys_from(relay, channel, round, now):
            return None
        # A grant lapses when its relay is lost, falls silent or ends its run.
        others = [each for each in self._branches.values() if each is not own and each.user.is_served_in(round, now)]
        added = own.damped(sum(other.added_snr() for other in others), channel, len(others))
        return Channel(channel.a, channel.b, channel.d + added)

    def is_served(self, now: float) -> bool:
        return any(branch.user.is_served(now) for branch in self._branches.values())

    def go_on_without(self, relay: str, error: Unreachable) -> None:
        """Raises the error once every relay has failed."""
        self._branches[relay].has_failed = True
        if all(branch.has_failed for branch in self._branches.values()):
            raise Unreachable(f"no relay is left. The last was {relay}: {error}") from None
        log.warning("%s goes on without the relay %s: %s", self._branches[relay].user.account.name, relay, error)

    def _buys_from(self, relay: str, own: Channel, round: int, now: float) -> bool:
        if self._choose is every_relay:
            return True  # This needs no look at the other channels.
        channels = {
            name: own if name == relay else branch.channel_to_compare(round, now)
            for name, branch in self._branches.items()
        }
        # Relays that keep in step share one choice a round.
        if (round, channels) != self._chosen_for:
            last = {name: branch.user.account.latest_settled for name, branch in self._branches.items()}
            self._chosen, self._chosen_for = self._choose(channels, last), (round, channels)
        return relay in self._chosen
