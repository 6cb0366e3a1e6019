"""Carries out a relay's events, in order. This is the one place where a round is committed and a message is sent."""

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from relay_node.events import Carry, Commit, Finished, LookUp, NoteCarried, Publish, Send, Sound
from relay_node.ledger.writer import Ledger
from relay_node.radio import Estimated, RelayRadio
from relay_node.records import Round
from relay_node.relay import Relay

log = logging.getLogger("relaymarket.relay")


@dataclass
class Driver:
    """The server gives it sockets and a real clock. Tests give it a network in memory."""

    relay: Relay
    ledger: Ledger
    send: Callable[[bytes, bytes], bool]  # It takes a route and a frame, and says whether that connection is open.
    publish: Callable[[bytes], object]
    on_round: Callable[[Round], object] | None = None
    clock: Callable[[], float] = time.monotonic
    radio: RelayRadio | None = None
    ready: Callable[[Sequence[str]], str | None] | None = None  # `run_relay` explains this one and the next.
    carry: Callable[[Round], Iterable[str]] | None = None
    paused: bool = False
    _trouble: str | None = None

    def receive(self, route: bytes, curve: str, frame: bytes) -> None:
        self.relay.receive(route, curve, frame, self.clock())
        if self.relay.events:
            self._carry_out()

    def step(self) -> float:
        """Let the relay take a step, if one is due. Returns when to call again."""
        if self.radio:
            self._listen_to(self.radio)
        began = self.clock()
        wake_at = self.relay.tick(began, self._may_open)
        took = self.clock() - began
        if took > 2 * self.relay.connections.ping and self.relay.settings.terms.own_rules:
            log.warning("the rules took %.1f s, and users may give the round up. Give a longer --deadline", took)
        self._carry_out()
        return wake_at

    def _listen_to(self, radio: RelayRadio) -> None:
        for heard in radio.work():
            if isinstance(heard, Estimated):
                self.relay.estimated(heard.stamp, heard.name, heard.a)
            else:
                self.relay.carried(heard.stamp, heard.name)
        self.relay.radio_checked(works=radio.trouble is None)

    def _may_open(self, names: Sequence[str]) -> bool:
        trouble = self.radio.trouble if self.radio else None
        if self.ready and not trouble and not self.paused:
            trouble = self.ready(names)
        if trouble and trouble != self._trouble:
            log.warning("the relay sells nothing for now: %s", trouble)
        elif self._trouble and not trouble:
            log.info("the relay can sell again")
        self._trouble = trouble
        return not (trouble or self.paused)

    def _carry_out(self) -> None:
        relay = self.relay
        # Some events lead to more, which join the end of the list and are carried out in the same pass.
        for event in relay.events:
            if isinstance(event, Send):
                if not self.send(event.route, event.frame):
                    relay.lose_connection(event.route)
            elif isinstance(event, Publish):
                self.publish(event.frame)
            elif isinstance(event, Commit):
                record = replace(event.record, time=time.time())
                seal = self.ledger.commit(record)
                relay.committed(record, seal, self.clock())
            elif isinstance(event, LookUp):
                sealed = self.ledger.read(event.recall.round, event.name)
                relay.looked_up(event.name, event.recall, sealed.record if sealed else None)
            elif isinstance(event, Sound) and self.radio:
                self.radio.sound(event.stamp, event.budget)
            elif isinstance(event, Carry):
                self._carry(event)
            elif isinstance(event, NoteCarried):
                self.ledger.note_carried(event.record)
            elif isinstance(event, Finished) and self.on_round:
                self.on_round(event.record)
        relay.events.clear()

    def _carry(self, event: Carry) -> None:
        if self.radio:
            self.radio.carry(event.stamp, {entry.name: entry.transmit for entry in event.record.users})
        elif self.carry:
            for name in self.carry(event.record):
                self.relay.carried(event.stamp, name)
            self.relay.carrying_ended()
