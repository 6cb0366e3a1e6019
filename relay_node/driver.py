"""Carries out a relay's events, in order. This is the one place where a round is committed and a message is sent."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from msgspec.structs import replace

from relay_node.events import Commit, Finished, LookUp, Publish, Send
from relay_node.ledger.writer import Ledger
from relay_node.records import Round
from relay_node.relay import Relay


@dataclass
class Driver:
    """The server gives it sockets and a real clock. Tests give it a network in memory."""

    relay: Relay
    ledger: Ledger
    send: Callable[[bytes, bytes], bool]  # It takes a route and a frame, and says whether that connection is open.
    publish: Callable[[bytes], object]
    on_round: Callable[[Round], object] | None
    clock: Callable[[], float] = time.monotonic

    def receive(self, route: bytes, curve: str, frame: bytes) -> None:
        self.relay.receive(route, curve, frame, self.clock())
        self._carry_out()

    def step(self) -> float:
        """Let the relay take a step, if one is due. Returns when to call again."""
        wake_at = self.relay.tick(self.clock())
        self._carry_out()
        return wake_at

    def _carry_out(self) -> None:
        relay = self.relay
        # Some events lead to more, which join the end of the list and are carried out in the same pass.
        for event in relay.events:
            if isinstance(event, Send):
                if not self.send(event.route, event.frame):
                    relay.connections.close(event.route, "has gone")
            elif isinstance(event, Publish):
                self.publish(event.frame)
            elif isinstance(event, Commit):
                record = replace(event.record, time=time.time())
                seal = self.ledger.commit(record)
                relay.committed(record, seal, self.clock())
            elif isinstance(event, LookUp):
                sealed = self.ledger.read(event.recall.round, event.name)
                relay.looked_up(event.name, event.recall, sealed.record if sealed else None)
            elif isinstance(event, Finished) and self.on_round:
                self.on_round(event.record)
        relay.events.clear()
