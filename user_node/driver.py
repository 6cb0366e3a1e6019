"""Carries out a user's events, in order: measuring, receipts, the radio and sending."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from protocol.errors import Unreachable
from protocol.messages import Open
from user_node.bookkeeper import Bookkeeper
from user_node.channel import Channel
from user_node.combiner import Combiner
from user_node.events import Deliver, KeepSettlement, KeepVerdict, Measure, Reconnect, Send
from user_node.radio import Delivery
from user_node.radio_thread import RadioThread
from user_node.user import User

SOUNDING_SHARE = 0.8  # A radio may take this share of the deadline for its pilots.


class Link(Protocol):
    def send(self, frame: bytes) -> None: ...

    def reconnect(self) -> None: ...

    @property
    def trouble(self) -> str:
        """Where the relay should be, and why it may not be answering."""


@dataclass
class Driver:
    """The host gives it a socket and a real clock. Tests give it a network in memory."""

    user: User
    link: Link
    measure: Callable[[int], Channel | None] | None = None  # A user has either this or a radio.
    radio: RadioThread | None = None
    bookkeeper: Bookkeeper = field(default_factory=Bookkeeper)
    clock: Callable[[], float] = time.monotonic
    combiner: Combiner | None = None  # With several relays, it takes the place of `measure`.
    deadline: float = 0.0  # The relay's, in the latest round.

    @property
    def done(self) -> bool:
        """A payload that is still on the air belongs in the receipts, so it is waited for."""
        return self.user.done and not (self.radio and self.radio.is_busy)

    def receive(self, frame: bytes) -> None:
        if not self.user.done:
            self.user.receive(frame, self.clock())
            self._carry_out()

    def tick(self) -> None:
        now = self.clock()
        # While another relay serves this user, one that is away is waited for without end.
        may_give_up = not (self.combiner and self.combiner.is_served(now))
        self.user.tick(now, self.link.trouble, may_give_up)
        self._carry_out()

    def connection_lost(self, why: str) -> None:
        self.user.connection_lost(why, self.clock())
        self._carry_out()

    def stop(self) -> None:
        self.user.stop(self.clock())
        self._carry_out()

    def leave(self) -> None:
        self.user.leave(self.clock())
        self._carry_out()

    def fail(self, error: Unreachable) -> None:
        """Leave a relay that refuses us or stays away. Raises the error if the user has no other."""
        if self.combiner is None:
            raise error
        if not self.user.done:
            self.leave()
            self.combiner.go_on_without(self.user.account.relay, error)

    def hear_radio(self) -> None:
        """Call when the radio's descriptor can be read."""
        assert self.radio
        self.radio.finish_one()
        self._carry_out()

    def _carry_out(self) -> None:
        events = self.user.events
        try:
            # Some events lead to more, which join the end of the list and are carried out in the same pass.
            for event in events:
                if isinstance(event, Send):
                    self.link.send(event.frame)
                elif isinstance(event, Measure):
                    self._measure(event.opened)
                elif isinstance(event, KeepVerdict):
                    self.bookkeeper.keep_verdict(event.receipt)
                elif isinstance(event, KeepSettlement):
                    self.bookkeeper.keep_settlement(event.final, event.settlement)
                elif isinstance(event, Deliver):
                    self._deliver(event)
                elif isinstance(event, Reconnect):
                    self.link.reconnect()
        finally:
            # An event that fails takes the later ones with it, or a verdict could leave without its receipt.
            events.clear()

    def _measure(self, opened: Open) -> None:
        def measured(channel: Channel | None) -> None:
            self.user.measured(opened, channel, self.clock())

        self.deadline = opened.deadline
        if self.radio:
            seconds = SOUNDING_SHARE * opened.deadline
            self.radio.start(lambda radio: radio.sound(opened.stamp, opened.budget, seconds), then=measured)
            return
        if self.combiner:
            measured(self.combiner.channel_towards(self.user.account.relay, opened.round, self.clock()))
        else:
            measured(self.measure(opened.round) if self.measure else None)

    def _deliver(self, asked: Deliver) -> None:
        def delivered(delivery: Delivery) -> None:
            self.user.delivered(asked, delivery, self.clock())

        assert self.radio
        stamp, transmit = asked.final.stamp, asked.settlement.transmit
        self.radio.start(lambda radio: radio.deliver(stamp, asked.channel, transmit, asked.seconds), then=delivered)
