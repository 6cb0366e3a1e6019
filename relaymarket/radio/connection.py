"""A node's connection to the air, which joins whenever the air is there, and again after either has restarted."""

import logging
from collections.abc import Iterator
from math import ceil, inf
from pathlib import Path
from time import monotonic

import zmq

from protocol.codec import Malformed
from protocol.errors import Unreachable
from protocol.keys import read_public, read_secret
from protocol.node import RELAY, Node
from protocol.transport.address import to_connect
from protocol.transport.dialer import ClientKeys, Dialer
from relaymarket.radio import messages as m

log = logging.getLogger("relaymarket.radio")

_JOIN_EVERY = 0.5  # seconds


class AirConnection:
    def __init__(self, air: str, node: Node, keys: Path | None) -> None:
        """The air answers under the relay's key."""
        address = to_connect(air)
        client_keys = ClientKeys(read_secret(keys, node), read_public(keys, RELAY)) if keys else None
        self._node = node
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._dialer = Dialer(self._context, zmq.DEALER, address, client_keys, peer="air", max_frame=m.MAX_FRAME)
        self.welcome: m.Welcome | None = None  # None while we are not on the air
        self._refusal: str | None = None
        self._asked_at = -inf
        self._waiting_since: float | None = None

    @property
    def sockets(self) -> list[zmq.Socket[bytes]]:
        return [self._dialer.socket, self._dialer.monitor]

    @property
    def trouble(self) -> str:
        """Why the air is out of reach, supposing that it is."""
        return f"the air at {self._dialer.address} is out of reach: {self._refusal or self._dialer.trouble}"

    @property
    def silence(self) -> float:
        """For how many seconds the air has said nothing since it was asked."""
        return 0.0 if self._waiting_since is None else monotonic() - self._waiting_since

    def join(self) -> None:
        """Ask to be on the air, unless we have only just asked. Asking again does no harm."""
        now = monotonic()
        if self._dialer.connected and now - self._asked_at >= _JOIN_EVERY:
            self.send(m.Join(m.VERSION, self._node.stored_name))
            self._asked_at = now
            self._waiting_since = self._waiting_since or now

    def send(self, message: m.Message) -> None:
        self._dialer.send(m.encode(message))

    def wait(self, seconds: float) -> None:
        """Return when something has come, or after this long."""
        zmq.zmq_poll([(socket, zmq.POLLIN) for socket in self.sockets], ceil(1000 * max(seconds, 0)))

    def receive(self) -> Iterator[m.Message]:
        """What has come for the radio. Raises Unreachable if the air refuses us."""
        while (frame := self._dialer.receive()) is not None:
            self._waiting_since = None
            try:
                message = m.decode(frame, m.FROM_AIR)
            except Malformed:
                raise Unreachable(
                    f"what answers at {self._dialer.address} is not the air. "
                    "Give --air the address that `relaymarket air` has as --bind."
                ) from None
            if isinstance(message, m.Welcome):
                self.welcome, self._refusal = message, None
            elif isinstance(message, m.Refusal):
                self._refused(message)
            elif self.welcome:
                yield message
        if self._dialer.dropped() and self._asked_at > -inf:
            self.reconnect()

    def _refused(self, refusal: m.Refusal) -> None:
        if refusal.code == "denied":
            raise Unreachable(f"the air at {self._dialer.address} refuses us: {refusal.reason}.")
        if refusal.code == "malformed":
            log.warning("the air refused a frame: %s", refusal.reason)
        else:
            self.welcome, self._refusal = None, refusal.reason

    def reconnect(self) -> None:
        """Start on a new socket, so that no frame of an earlier round goes out late."""
        self.welcome = self._refusal = self._waiting_since = None
        self._asked_at = -inf
        self._dialer.close()
        self._dialer.open()

    def close(self) -> None:
        self._dialer.close()
        self._context.destroy(0)
