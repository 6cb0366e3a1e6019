"""Sessions, each between one user and one relay, and the loop that serves any number of them in one thread."""

import selectors
from collections.abc import Callable, Iterable, Sequence
from time import monotonic

from protocol.trace import Trace
from protocol.transport.dialer import Dialer
from protocol.transport.stop import Stop
from user_node.driver import Driver, Link

# Timers are looked at every TICK seconds, or less often in a process with many sessions.
TICK, TICK_EACH = 0.1, 0.0005


class Session:
    """The socket that is a driver's link. Nothing here waits, so a slow relay or radio holds up no other session."""

    def __init__(
        self,
        dialer: Dialer,
        selector: selectors.BaseSelector,
        trace: Trace | None,
        make_driver: Callable[[Link], Driver],
    ) -> None:
        self._dialer = dialer
        self._selector = selector
        self._trace = trace
        self._outbox: list[bytes] = []
        self._watched: list[selectors.SelectorKey] = []
        self.driver = make_driver(self)
        self._watch()
        if self.driver.radio:
            selector.register(self.driver.radio.descriptor, selectors.EVENT_READ, self._hear_radio)

    def send(self, frame: bytes) -> None:
        self._outbox.append(frame)

    def receive(self) -> bytes | None:
        frame = self._dialer.receive()
        if self._trace and frame is not None:
            self._trace.write("in", "relay", frame)
        return frame

    @property
    def trouble(self) -> str:
        return f"the relay at {self._dialer.address}: {self._dialer.trouble}"

    def _watch(self) -> None:
        for socket, reader in (self._dialer.socket, self), (self._dialer.monitor, self._read_monitor):
            self._watched.append(self._selector.register(socket.FD, selectors.EVENT_READ, reader))

    def _unwatch(self) -> None:
        while self._watched:
            self._selector.unregister(self._watched.pop().fd)

    def reconnect(self) -> None:
        self._outbox.clear()
        self._unwatch()
        self._dialer.close()
        self._dialer.open()
        self._watch()

    def flush(self) -> None:
        while self._outbox:
            frame = self._outbox.pop(0)
            self._dialer.send(frame)
            if self._trace:
                self._trace.write("out", "relay", frame)

    def _read_all(self) -> None:
        while _exchange([self]):
            pass

    def _read_monitor(self) -> None:
        if self._dialer.dropped():
            self._read_all()  # What came before the connection closed may be the END.
            self.driver.connection_lost("the relay closed the connection")
            self.flush()

    def _hear_radio(self) -> None:
        self.driver.hear_radio()
        self.flush()
        self._read_all()  # A descriptor signals changes only, and sending can use the signal up.

    def tick(self) -> None:
        self._read_all()
        self.driver.tick()
        self.flush()
        self._read_monitor()

    def close(self) -> None:
        self.driver.leave()
        self.flush()
        self._unwatch()
        self._dialer.close(linger_ms=200 if self.driver.user.joined else 0)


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
            unread = live = [session for session in live if not session.driver.done]
        wait = tick_at - monotonic() if live and not unread else 0
        signalled = [key.data for key, _ in selector.select(wait)]
        unread = unread + [session for session in signalled if isinstance(session, Session)]
        unread = _exchange(dict.fromkeys(unread))
        for read in filter(callable, signalled):
            read()


def _exchange(sessions: Iterable[Session]) -> list[Session]:
    """Answer one message of each session, so that a fast relay cannot crowd out another. Returns those that had one.

    All read, then all think, then all send, which keeps the processor's caches warm.
    """
    arrived = [(session, frame) for session in sessions if (frame := session.receive()) is not None]
    for session, frame in arrived:
        session.driver.receive(frame)
    for session, _ in arrived:
        session.flush()
    return [session for session, _ in arrived]
