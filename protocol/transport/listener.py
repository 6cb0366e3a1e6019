"""The relay's side of the transport: bound sockets, and the check of who may come in."""

import errno
from collections.abc import Callable
from contextlib import suppress
from time import monotonic, sleep

import zmq
from zmq.utils import z85

from protocol.errors import BadInput
from protocol.keys import SecretKey
from protocol.limits import MAX_FRAME, MAX_USERS
from protocol.transport.address import Address

Socket = zmq.Socket[bytes]


def listen(
    context: zmq.Context[Socket], kind: int, address: Address, key: SecretKey | None, max_frame: int = MAX_FRAME
) -> tuple[Socket, Address]:
    """A bound socket, and its address with the real port."""
    socket = context.socket(kind)
    socket.linger = 500
    socket.maxmsgsize = max_frame  # has no effect once the socket is bound
    socket.rcvhwm = 32  # with max_frame, bounds what one flooding peer can make us hold
    socket.backlog = MAX_USERS
    socket.ipv6 = address.is_ipv6
    socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 60  # frees the connections of machines that vanished
    if kind == zmq.ROUTER:
        socket.router_mandatory = True  # otherwise a message to a peer that is gone is dropped without a word
    if key:
        socket.curve_secretkey = key.curve_secret.encode()
        socket.curve_server = True
    try:
        socket.bind(str(address))
    except zmq.ZMQError as error:
        socket.close(0)
        if error.errno == errno.EADDRINUSE:
            raise BadInput(f"{address} is already in use. Stop what listens there, or choose another port.") from None
        raise BadInput(
            f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}. "
            "Give an address of this machine, and a port from 1024 up."
        ) from None
    return socket, address._replace(port=int(socket.get_string(zmq.LAST_ENDPOINT).rpartition(":")[2]))


class ZapAuthenticator:
    """Answers ZeroMQ's questions about clients' keys (ZAP, RFC 27). Without it, CURVE admits every key.

    An admitted client's frames carry its key as `User-Id`. Make this before any socket is bound.
    """

    def __init__(self, context: zmq.Context[Socket], admits: Callable[[str], bool]) -> None:
        self.socket = context.socket(zmq.REP)
        self.socket.linger = 0
        self.socket.bind("inproc://zeromq.zap.01")
        self._admits = admits

    def answer(self) -> None:
        version, request, _domain, _address, _routing_id, mechanism, *credentials = self.socket.recv_multipart()
        key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        status = b"200" if self._admits(key.decode()) else b"400"
        self.socket.send_multipart([version, request, status, b"", key, b""])


def discard_rest(socket: Socket, seconds: float) -> bool:
    """Drop the remaining frames of a message, or give up after that long. Until then ZeroMQ gives out no other."""
    give_up_at = monotonic() + seconds
    while socket.recv(copy=False).more:
        if monotonic() > give_up_at:
            return False
    return True


def listen_again(context: zmq.Context[Socket], socket: Socket, address: Address, key: SecretKey | None) -> Socket:
    """A new socket in place of this one. It is the only way to drop a connection, and it drops them all."""
    kind = int(socket.type)
    socket.close(0)
    # ZeroMQ frees the port in a thread of its own, a moment later.
    for _ in range(500):
        with suppress(BadInput):
            return listen(context, kind, address, key)[0]
        sleep(0.01)
    return listen(context, kind, address, key)[0]


def key_of(frame: zmq.Frame) -> str:
    """The CURVE key that a frame came under, or nothing."""
    try:
        return str(frame.get("User-Id"))
    except zmq.ZMQError:
        return ""
