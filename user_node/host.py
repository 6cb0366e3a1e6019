"""The socket loop around users: one, or many in a process."""

import selectors
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from time import monotonic

import zmq

from protocol.errors import BadInput
from protocol.keys import PublicKey, read_public, read_secret
from protocol.rules import Rule
from protocol.text import check_name
from protocol.trace import Trace
from protocol.transport.address import Address, to_connect
from protocol.transport.dialer import ClientKeys, Dialer
from protocol.transport.socket_limits import new_context, raise_descriptor_limit
from protocol.transport.stop import Stop
from user_node.account import Account
from user_node.bookkeeper import Bookkeeper
from user_node.channel import Channel
from user_node.market import Market
from user_node.open_book import BookChecker, GivenRules
from user_node.radio import UserRadio
from user_node.receipts import ReceiptFile
from user_node.settlement import Settlement
from user_node.user import Link, User

# Timers are looked at every TICK seconds, or less often in a process with many users.
TICK, TICK_EACH = 0.1, 0.0005
# Users that start together allow the relay this many seconds each. With a shorter wait, a large market times out while
# joining, and every user reconnects at once.
JOIN_EACH = 0.001
# A user has a connection, three sockets' mailboxes, its receipts twice, a channel file, and one for reconnecting.
DESCRIPTORS_EACH = 8


class _Connection:
    """One user's link."""

    def __init__(
        self, dialer: Dialer, selector: selectors.BaseSelector, trace: Trace | None, make_user: Callable[[Link], User]
    ) -> None:
        self._dialer = dialer
        self._selector = selector
        self._trace = trace
        self._outbox: list[bytes] = []
        self._watched: list[selectors.SelectorKey] = []
        self.user = make_user(self)
        self._watch()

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
        for socket, reader in (self._dialer.socket, self), (self._dialer.monitor, self._read_events):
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

    def _read_events(self) -> None:
        if self._dialer.dropped():
            _exchange([self])  # What came before the connection closed may be the END.
            self.user.connection_lost("the relay closed the connection")
            self.flush()

    def tick(self) -> None:
        _exchange([self])
        if not self.user.done:
            self.user.tick()
        self.flush()
        # A descriptor signals changes only, and sending or reconnecting can use the signal up.
        self._read_events()
        _exchange([self])

    def close(self) -> None:
        self.user.leave()
        self.flush()
        self._unwatch()
        self._dialer.close(linger_ms=200 if self.user.joined else 0)


def _exchange(connections: list[_Connection], stop: Stop | None = None) -> None:
    """Take all that has come, in waves of reading, thinking and sending, which keep the processor's caches warm."""
    while arrived := [(link, frame) for link in connections if (frame := link.receive()) is not None]:
        for link, frame in arrived:
            if not link.user.done:
                link.user.receive(frame)
        connections = [link for link, _ in arrived]
        for link in connections:
            link.flush()
        # A fast relay may never leave a gap. The tick that follows a stop reads on.
        if stop and stop.is_set():
            return


class UserHost(ExitStack):
    """Users of one relay that share a process. Leaving the `with` block closes all that they opened."""

    def __init__(
        self,
        connect: str,
        patience: float,
        keys: Path | None,
        users: int = 1,
        market: Market | None = None,
        given_rules: GivenRules | None = None,
        trace: Path | None = None,
    ) -> None:
        """`users` is how many start together, in this process and others. `given_rules` are for an open book."""
        super().__init__()
        if not patience >= 0:
            raise BadInput(f"patience is {patience}. Give a number of seconds, 0 or more.")
        self._address: Address = to_connect(connect)
        self._patience = float(patience)
        self._keys = keys
        self._market = market or Market()
        self._first_ping = max(1.0, JOIN_EACH * users)
        self._relay_key = read_public(keys, None) if keys else None
        self._book_checker = None
        if self._market.open_book:
            self._book_checker = BookChecker(partial(_listed_key, keys) if keys else None, given_rules)
        self._trace = self.enter_context(closing(Trace(trace))) if trace else None
        self._room = raise_descriptor_limit()
        self._context = new_context(users)
        self.callback(self._context.destroy)
        self._selector = self.enter_context(selectors.DefaultSelector())
        self._connections: list[_Connection] = []
        self._receipt_files: list[ReceiptFile] = []

    def add(
        self,
        name: str,
        measure: Callable[[int], Channel | None] | None,
        receipts: Path | None = None,
        on_settlement: Callable[[Settlement], object] | None = None,
        strategy: Rule | None = None,
        radio: UserRadio | None = None,
    ) -> None:
        """A user has either `measure`, which gives its channel in each round, or a `radio`."""
        name = check_name(str(name))
        if (len(self._connections) + 3) * DESCRIPTORS_EACH > self._room:
            raise BadInput(f"a limit of {self._room} open files is too low. Raise `ulimit -n`, or use more processes.")
        keys = ClientKeys(read_secret(self._keys, name), self._relay_key) if self._keys and self._relay_key else None
        file = self.enter_context(closing(ReceiptFile(receipts, name))) if receipts else None
        bookkeeper = Bookkeeper(file, on_settlement)
        account = Account(name, measure, keys, bookkeeper, strategy, radio, self._book_checker)
        if file:
            self._receipt_files.append(file)
            for receipt in file.earlier():
                account.resume(receipt)

        def make_user(link: Link) -> User:
            return User(account, link, monotonic, self._patience, self._first_ping, self._market)

        dialer = Dialer(self._context, zmq.DEALER, self._address, keys)
        connection = _Connection(dialer, self._selector, self._trace, make_user)
        self._connections.append(self.enter_context(closing(connection)))

    def serve(self, stop: Stop | None = None) -> int:
        """Take part until the run ends or `stop` is set. Returns the number of disputes."""
        live = self._connections
        tick_at = 0.0
        stopping = False
        while live:
            if stop and stop.is_set() and not stopping:
                stopping = True
                tick_at = 0.0
                for connection in live:
                    connection.user.stop()
            if monotonic() >= tick_at:
                for connection in live:
                    connection.tick()
                for file in self._receipt_files:
                    file.check_in_place()
                tick_at = monotonic() + max(TICK, TICK_EACH * len(live))
                live = [connection for connection in live if not connection.user.done]
            signalled = [key.data for key, _ in self._selector.select(tick_at - monotonic() if live else 0)]
            _exchange([link for link in signalled if isinstance(link, _Connection)], stop if not stopping else None)
            for read_events in filter(callable, signalled):
                read_events()
        return sum(connection.user.account.disputes for connection in self._connections)


def _listed_key(folder: Path, name: str) -> PublicKey | None:
    """The folder is read at each use, since keys may be added and retired while the market runs."""
    try:
        return read_public(folder, name)
    except BadInput:
        return None
