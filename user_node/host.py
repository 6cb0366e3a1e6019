"""The socket loop around users: one, or many in a process."""

import selectors
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from threading import Event
from time import monotonic

import zmq

from protocol.errors import BadInput
from protocol.keys import read_public, read_secret
from protocol.text import check_name
from protocol.transport.address import Address, to_connect
from protocol.transport.dialer import ClientKeys, Dialer
from protocol.transport.socket_limits import new_context, raise_descriptor_limit
from user_node.account import Account
from user_node.channel import Channel
from user_node.receipts import ReceiptFile
from user_node.settlement import Settlement
from user_node.user import User

TICK, TICK_EACH = 0.1, 0.0005  # seconds between looks at the timers: at least, and for each user in the process
JOIN_EACH = 0.001  # seconds for each user that starts with us; any less, and all give up and crowd in again
DESCRIPTORS_EACH = 7  # a connection, three sockets' mailboxes, receipts, a channel file, and one for reconnecting


class _Connection:
    """One user's link."""

    def __init__(
        self, dialer: Dialer, selector: selectors.BaseSelector, account: Account, patience: float, ping: float
    ) -> None:
        self._dialer, self._selector = dialer, selector
        self._outbox: list[bytes] = []
        self.send, self.receive = self._outbox.append, dialer.receive
        self.user = User(account, self, monotonic, patience, ping)
        self._watched: list[selectors.SelectorKey] = []
        self._watch()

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
            self._dialer.send(self._outbox.pop(0))

    def _read_events(self) -> None:
        if self._dialer.dropped():
            _exchange([self])  # what came before the connection closed may be the END
            self.user.connection_lost("the relay closed the connection")
            self.flush()

    def tick(self) -> None:
        _exchange([self])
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


def _exchange(connections: list[_Connection]) -> None:
    """Take all that has come, in waves of reading, thinking and sending, which keep the processor's caches warm."""
    while arrived := [(link, frame) for link in connections if (frame := link.receive()) is not None]:
        for link, frame in arrived:
            if not link.user.done:
                link.user.receive(frame)
        connections = [link for link, _ in arrived]
        for link in connections:
            link.flush()


class UserHost(ExitStack):
    """Users of one relay that share a process. Leaving the `with` block closes all that they opened."""

    def __init__(self, connect: str, patience: float, keys: Path | None, users: int = 1) -> None:
        """`users` is how many start together, in this process and others."""
        super().__init__()
        if not patience >= 0:
            raise BadInput(f"patience is {patience}. Give a number of seconds, 0 or more.")
        self._address: Address = to_connect(connect)
        self._patience, self._keys = float(patience), keys
        self._first_ping = max(1.0, JOIN_EACH * users)
        self._relay_key = read_public(keys, None) if keys else None
        self._room = raise_descriptor_limit()
        self._context = new_context(users)
        self.callback(self._context.destroy)
        self._selector = self.enter_context(selectors.DefaultSelector())
        self._connections: list[_Connection] = []

    def add(
        self,
        name: str,
        measure: Callable[[int], Channel | None],
        receipts: Path | None = None,
        on_settlement: Callable[[Settlement], object] | None = None,
    ) -> None:
        name = check_name(str(name))
        if (len(self._connections) + 4) * DESCRIPTORS_EACH > self._room:
            raise BadInput(f"a limit of {self._room} open files is too low. Raise `ulimit -n`, or use more processes.")
        keys = ClientKeys(read_secret(self._keys, name), self._relay_key) if self._keys and self._relay_key else None
        file = self.enter_context(closing(ReceiptFile(receipts, name))) if receipts else None
        account = Account(name, measure, keys, file.keep if file else None, on_settlement)
        for receipt in file.earlier() if file else ():
            account.resume(receipt)
        dialer = Dialer(self._context, zmq.DEALER, self._address, keys)
        connection = _Connection(dialer, self._selector, account, self._patience, self._first_ping)
        self._connections.append(self.enter_context(closing(connection)))

    def serve(self, stop: Event | None = None) -> int:
        """Take part until the run ends or `stop` is set. Returns the number of disputes."""
        live, tick_at = self._connections, 0.0
        while live and not (stop and stop.is_set()):
            if monotonic() >= tick_at:
                for connection in live:
                    connection.tick()
                tick_at = monotonic() + max(TICK, TICK_EACH * len(live))
                live = [connection for connection in live if not connection.user.done]
            signalled = [key.data for key, _ in self._selector.select(tick_at - monotonic() if live else 0)]
            _exchange([link for link in signalled if isinstance(link, _Connection)])
            for read_events in filter(callable, signalled):
                read_events()
        return sum(connection.user.account.disputes for connection in self._connections)
