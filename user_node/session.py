"""Sessions, each between one user and one relay, and the loop that serves any number of them in one thread."""

import selectors
from collections.abc import Callable, Iterable, Sequence
from time import monotonic
from typing import Any

import zmq

from protocol.errors import Unreachable
from protocol.trace import Trace
from protocol.transport.dialer import Dialer
from protocol.transport.stop import Stop
from user_node.driver import Driver, Link

# Timers are looked at every TICK seconds, or less often in a process with many sessions.
TICK, TICK_EACH = 0.1, 0.0005
_READABLE = int(zmq.POLLIN)


class Session:
    """The socket that is a driver's link. Nothing here waits, so a slow relay or radio holds up no other session."""

    def __init__(
        self,
        dialer: Dialer,
        selector: selectors.BaseSelector,
        trace: Trace | None,
        make_driver: Callable[[Link], Driver],
    ) -> None:
        self.dialer = dialer
        self._selector = selector
        self._trace = trace
        self._outbox: list[bytes] = []
        self._watched: list[selectors.SelectorKey] = []
        self.driver = make_driver(self)
        self._peer = self.driver.user.account.relay or "relay"
        self._watch()
        if self.driver.radio:
            selector.register(self.driver.radio.descriptor, selectors.EVENT_READ, self._hear_radio)

    def send(self, frame: bytes) -> None:
        self._outbox.append(frame)

    def take(self) -> bytes | None:
        frame = self.dialer.take()
        if self._trace and frame is not None:
            self._trace.write("in", self._peer, frame)
        return frame

    @property
    def trouble(self) -> str:
        return f"the relay at {self.dialer.address}: {self.dialer.trouble}"

    def _watch(self) -> None:
        for socket, reader in (self.dialer.socket, self), (self.dialer.monitor, self._read_monitor):
            self._watched.append(self._selector.register(socket.FD, selectors.EVENT_READ, reader))

    def _unwatch(self) -> None:
        while self._watched:
            self._selector.unregister(self._watched.pop().fd)

    def reconnect(self) -> None:
        self._outbox.clear()
        self._unwatch()
        self.dialer.close()
        self.dialer.open()
        self._watch()

    def flush(self) -> None:
        for frame in self._outbox:
            self.dialer.send(frame)
            if self._trace:
                self._trace.write("out", self._peer, frame)
        self._outbox.clear()

    def _read_all(self) -> None:
        while _exchange([self]):
            pass

    def _read_monitor(self) -> None:
        try:
            dropped = self.dialer.dropped()
        except Unreachable as error:
            self.driver.fail(error)
            return
        if dropped:
            self._read_all()  # What came before the connection closed may be the END.
            self.driver.connection_lost("the relay closed the connection")
            self.flush()

    def _hear_radio(self) -> None:
        self.driver.hear_radio()
        self.flush()
        self._read_all()  # A descriptor signals changes only, and sending can use the signal up.

    def tick(self) -> None:
        self._read_all()
        try:
            self.driver.tick()
        except Unreachable as error:
            self.driver.fail(error)
        self.flush()
        self._read_monitor()

    def close(self) -> None:
        self.driver.leave()
        self.flush()
        self._unwatch()
        self.dialer.close(linger_ms=200 if self.driver.user.joined else 0)


def serve(sessions: Sequence[Session], selector: selectors.BaseSelector, stop: Stop | None) -> None:
    """Returns when every session is done. Once `stop` is set, each is asked to stop."""
    live = list(sessions)
    unread: list[Session] = []  # These may hold messages that their descriptors will not signal.
    tick_at = 0.0
    while live:
        if stop and stop.is_set():
            stop = None
            tick_at = 0.0
            for session in live:
                session.driver.stop()
        if monotonic() >= tick_at:
            for session in live:
                session.tick()
            for session in sessions:
                session.driver.bookkeeper.check_in_place()
            tick_at = monotonic() + max(TICK, TICK_EACH * len(live))
            for session in live:
                if session.driver.done and session.driver.combiner:
                    session.close()  # Left open, its socket would dial that relay for as long as the others serve.
            unread = live = [session for session in live if not session.driver.done]
        wait = tick_at - monotonic() if live and not unread else 0
        signalled = [key.data for key, _ in selector.select(wait)]
        unread = _exchange(unread + [session for session in signalled if isinstance(session, Session)])
        for read in filter(callable, signalled):
            read()


def _exchange(sessions: Iterable[Session]) -> list[Session]:
    """Answer one message of each session, so that a fast relay cannot crowd out another. Returns those that had one.

    All read, then all think, then all send, which keeps the processor's caches warm.
    """
    # Polling them together takes half as long as asking each. It also makes the empty ones signal their next message.
    by_socket: dict[Any, Session] = {session.dialer.socket: session for session in sessions}
    ready = [by_socket[socket] for socket, _ in zmq.zmq_poll([(socket, _READABLE) for socket in by_socket], 0)]
    frames = [session.take() for session in ready]
    for session, frame in zip(ready, frames, strict=True):
        try:
            if frame is not None:
                session.driver.receive(frame)
        except Unreachable as error:
            session.driver.fail(error)
    for session in ready:
        session.flush()
    return ready
