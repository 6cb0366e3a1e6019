"""A client's side of the transport: a socket to the relay that can say why it does not get through."""

import errno
import sys
from contextlib import suppress
from itertools import count
from math import inf
from socket import create_connection
from time import monotonic
from typing import NamedTuple

import zmq
import zmq.backend

from protocol.errors import BadInput, Unreachable
from protocol.keys import PublicKey, SecretKey
from protocol.limits import MAX_FRAME
from protocol.transport.address import Address

# pyzmq's constants are enums, whose arithmetic is slow enough to show in a round.
_READABLE, _DONTWAIT = int(zmq.POLLIN), int(zmq.DONTWAIT)
_send_frame = zmq.backend.Socket.send  # So is the Python wrapper around this.
_WATCHED = (
    zmq.EVENT_CONNECTED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
# One handshake cut short may be a relay that died just then. This many, and never a good one, is the wrong key.
_CUT_SHORT_LIMIT = 10
_REFUSAL_WITHIN = 2.0  # seconds. A wrong key is refused at once, so a handshake that lasted longer went unanswered.
_GREETING_WAIT = 5.0  # seconds
_monitors = count()


class ClientKeys(NamedTuple):
    own: SecretKey
    relay: PublicKey


class Dialer:
    def __init__(
        self,
        context: zmq.Context[zmq.Socket[bytes]],
        kind: int,
        address: Address,
        keys: ClientKeys | None,
        peer: str = "relay",
        max_frame: int = MAX_FRAME,
    ) -> None:
        """`peer` is what errors call the other side."""
        self._peer, self._max_frame = peer, max_frame
        self.address = address
        self._context, self._kind, self._keys = context, kind, keys
        self._cut_short = 0
        self._ever_through = False
        self._connected_at = inf
        self.open()

    def open(self) -> None:
        """Start on a new socket, so that nothing queued for an old connection is sent."""
        try:
            self._open()
        except zmq.ZMQError as error:
            if error.errno != errno.EMFILE:
                raise
            raise BadInput("this process has too many open files. Raise `ulimit -n`, or use more processes.") from None

    def _open(self) -> None:
        self.connected = False
        socket = self.socket = self._context.socket(self._kind)
        socket.maxmsgsize = self._max_frame
        socket.connect_timeout = 1000  # the kernel's own retries soon grow to minutes apart
        if self._kind == zmq.SUB:
            socket.subscribe(b"")
            # An observer cannot ping, so only the kernel can notice a relay that has vanished.
            socket.tcp_keepalive = socket.tcp_keepalive_intvl = 1
            socket.tcp_keepalive_idle = socket.tcp_keepalive_cnt = 5
        if self._keys:
            socket.curve_publickey = self._keys.own.curve.encode()
            socket.curve_secretkey = self._keys.own.curve_secret.encode()
            socket.curve_serverkey = self._keys.relay.curve.encode()
        self.monitor = socket.get_monitor_socket(_WATCHED, f"inproc://monitor-{next(_monitors)}")
        if address := self.address.resolved():
            self.trouble = f"nothing accepts a connection there; check that the {self._peer} runs and its port is open"
            socket.ipv6 = address.is_ipv6
            socket.connect(str(address))
        else:
            self.trouble = f"no host named {self.address.host} is known"

    def close(self, linger_ms: int = 0) -> None:
        if not self.socket.closed:
            self.socket.disable_monitor()
        self.monitor.close(0)
        self.socket.close(linger_ms)

    def send(self, frame: bytes) -> None:
        try:  # noqa: SIM105 (suppress costs more than the send)
            _send_frame(self.socket, frame, _DONTWAIT)
        except zmq.Again:
            pass  # as good as lost on the way, which the protocol allows for

    def receive(self) -> bytes | None:
        """The next message, or None. Once it has said None, the socket's descriptor signals the next arrival."""
        while self.socket.get(zmq.EVENTS) & _READABLE:  # type: ignore[operator]
            if (frame := self.take()) is not None:
                return frame
        return None

    def take(self) -> bytes | None:
        """The message that a poll has found. None if it has several frames, which is malformed."""
        frame = self.socket.recv(copy=False)
        if frame.more:
            self.socket.recv_multipart()
            return None
        return frame.bytes

    def dropped(self) -> bool:
        """Whether a connection has closed since the last call. Raises Unreachable if the relay refuses us."""
        dropped = False
        while self.monitor.get(zmq.EVENTS) & _READABLE:  # type: ignore[operator]
            event = int.from_bytes(self.monitor.recv_multipart()[0][:2], sys.byteorder)
            if event == zmq.EVENT_DISCONNECTED:
                if self.connected:
                    self.trouble = "it closed the connection, and has not come back"
                dropped, self.connected = True, False
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._ever_through = self.connected = True
                self._cut_short = 0
                self.trouble = "it took the connection, but does not answer"
            elif event != zmq.EVENT_CONNECTED:
                self._handshake_failed(event)
            else:
                self._connected_at = monotonic()
                if self._cut_short <= 1:
                    self.trouble = (
                        "something takes the connection, but does not answer as a relay. "
                        "If the address is right, see the relay's log: a rule that hangs holds it up"
                    )
        return dropped

    def _handshake_failed(self, event: int) -> None:
        final = True
        if event == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL:
            if monotonic() - self._connected_at > _REFUSAL_WITHIN:
                return
            self._cut_short += 1
            if self._cut_short == 1:
                self.trouble = "it closed the connection during the handshake"
                return
            final = self._cut_short >= _CUT_SHORT_LIMIT and not self._ever_through
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self.trouble = f"our key is not on its list. Copy our .pub file into the {self._peer}'s --keys folder"
        elif not self._keys:
            self.trouble = (
                f"the handshake fails. If the {self._peer} runs with keys, give --keys; if not, check the port"
            )
        elif not final:
            self.trouble = "the handshake fails. It may run without keys, or our relay.pub may be the wrong key"
        elif event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL or _greets_without_keys(self.address):
            self.trouble = "we have keys and it does not use them. Give --keys to both, or to neither"
        else:
            self.trouble = (
                "the handshake fails, so our relay.pub is probably the wrong key. Copy it from the relay. "
                "If it is right, check the port: users connect to the relay's --bind, and `watch` to its --feed"
            )
        if final:
            raise Unreachable(f"the {self._peer} at {self.address} refuses us: {self.trouble}.")


def _greets_without_keys(address: Address) -> bool:
    """Reads the server's mechanism from its greeting (ZeroMQ RFC 23).

    A server without keys often hangs up on a full CURVE greeting before it has sent its own, which looks just like a
    wrong key. Given only a signature and a version, it has no cause to hang up.
    """
    with suppress(OSError), create_connection(address, _GREETING_WAIT) as link, link.makefile("rb") as greeting:
        link.sendall(b"\xff" + bytes(8) + b"\x7f\x03")
        return greeting.read(16)[12:] == b"NULL"
    return False
