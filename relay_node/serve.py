"""The socket loop around a relay."""

import errno
import logging
from collections.abc import Callable
from contextlib import ExitStack
from math import ceil, inf
from os import PathLike
from pathlib import Path
from threading import Event
from time import monotonic

import zmq

from protocol.errors import BadInput
from protocol.text import counted
from protocol.transport.address import Address, to_bind
from protocol.transport.listener import Socket, ZapAuthenticator, key_of, listen
from protocol.transport.socket_limits import new_context, raise_descriptor_limit
from relay_node.key_list import KeyList
from relay_node.ledger.writer import Ledger
from relay_node.records import Round
from relay_node.relay import Outlets, Phase, Relay
from relay_node.settings import Settings

log = logging.getLogger("relaymarket.relay")

LONGEST_SLEEP = 0.1  # seconds; how soon `stop` is noticed
KEY_CHECK = 0.5  # seconds between looks at the folder of keys
SPARE_DESCRIPTORS = 32
# pyzmq's constants are enums, whose arithmetic is slow enough to show in a round.
_DONTWAIT, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)


class RelayServer(ExitStack):
    """A relay's sockets and ledger. Leaving the `with` block closes them."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._settings = settings
        self._context = new_context(settings.users)
        self.callback(self._context.destroy)
        self._poller = zmq.Poller()
        self._feed: Socket | None = None
        self._feed_address: Address | None = None
        self._gate: ZapAuthenticator | None = None
        self._retired = False
        self._refused_at = 0.0

    def open(self, bind: str, ledger: Path | None, keys: Path | None, feed: str | None, insecure: bool) -> Address:
        """Start listening, and return the address with its real port."""
        address, feed_address = to_bind(bind), to_bind(feed) if feed else None
        for wanted in address, feed_address:
            if wanted and not (wanted.is_loopback or keys or insecure):
                raise BadInput(
                    f"{wanted} is open to other machines, and there are no keys. "
                    "Make some with `relaymarket keys DIR NAME...` and give --keys DIR, or give --insecure."
                )
        if (room := raise_descriptor_limit()) < self._settings.users + SPARE_DESCRIPTORS:
            raise BadInput(f"a limit of {room} open files is too low for that many users. Raise `ulimit -n`.")
        self._keys = KeyList(keys) if keys else None
        self._key = self._keys.own if self._keys else None
        if self._keys:
            self._gate = ZapAuthenticator(self._context, self._admits)
            self._poller.register(self._gate.socket, zmq.POLLIN)
        self._router, address = listen(self._context, zmq.ROUTER, address, self._key)
        self._poller.register(self._router, zmq.POLLIN)
        if feed_address:
            self._feed, self._feed_address = listen(self._context, zmq.PUB, feed_address, self._key)
        self._ledger = self.enter_context(Ledger(ledger, self._key))
        log.info("the relay is listening on %s, %s keys", address, "with" if keys else "without")
        if feed_address:
            log.info("its feed is on %s", self._feed_address)
        if (last := self._ledger.last) is None:
            log.info("round 1 waits for %s", counted(self._settings.users, "user"))
        elif last.round >= (self._settings.rounds or inf):
            log.info("%s is at round %d already, so the run ends. Raise --rounds to carry on", ledger, last.round)
        else:
            log.info("carrying on after round %d of %s", last.round, ledger)
        return address

    def serve(
        self, on_round: Callable[[Round], object] | None, stop: Event | None = None, kind: type[Relay] = Relay
    ) -> int:
        """Run rounds until the last, or until `stop` is set. Returns the number of rejected grants."""
        outlets = Outlets(self._send, self._publish, on_round or (lambda _: None), monotonic)
        relay = kind(self._settings, self._ledger, self._keys, outlets)
        check_keys_at = 0.0
        while not (stop and stop.is_set()):
            wake_at = relay.tick()
            if relay.phase is Phase.DONE:
                break
            wait = min(max(wake_at - monotonic(), 0), LONGEST_SLEEP)
            for socket, _ in self._poller.poll(ceil(1000 * wait)):
                if self._gate and socket is self._gate.socket:
                    self._gate.answer()
                else:
                    self._read(relay)
            if self._keys and monotonic() >= check_keys_at:
                check_keys_at = monotonic() + KEY_CHECK
                self._check_keys(self._keys)
        return relay.rejections

    def _read(self, relay: Relay) -> None:
        """Take what has come, but not without end: a flood must not hold up a deadline."""
        receive, keyed = self._router.recv, self._keys is not None
        for _ in range(100 + 2 * len(relay.door.roster.by_name)):
            try:
                route = receive(_DONTWAIT)
            except zmq.Again:
                return
            frame = receive(copy=False)
            if frame.more:
                while frame.more:
                    frame = receive(copy=False)
                relay.receive_several_frames(route)
            else:
                relay.receive(route, key_of(frame) if keyed else "", frame.bytes)

    def _send(self, route: bytes, frame: bytes) -> bool:
        try:
            self._router.send(route, _MORE)
            self._router.send(frame, _DONTWAIT)
        except zmq.ZMQError as error:
            if error.errno not in (errno.EAGAIN, errno.EHOSTUNREACH):
                raise
            return error.errno == errno.EAGAIN  # a peer that is not reading loses the message, not its place
        return True

    def _publish(self, frame: bytes) -> None:
        if self._feed:
            self._feed.send(frame, _DONTWAIT)

    def _admits(self, curve: str) -> bool:
        assert self._keys
        if curve not in self._keys.listed:
            self._retired |= self._keys.refresh()  # it may have been added a moment ago
        if curve not in self._keys.listed and monotonic() - self._refused_at > 1:
            self._refused_at = monotonic()
            log.warning("refused the key %s, which is not listed", curve)
        return curve in self._keys.listed

    def _check_keys(self, keys: KeyList) -> None:
        """ZeroMQ cannot drop one subscriber, so the feed drops them all, and the listed ones come back."""
        if (keys.refresh() or self._retired) and self._feed:
            self._feed.close(0)
            self._feed = None
        elif self._feed_address and self._feed is None:
            try:
                self._feed, _ = listen(self._context, zmq.PUB, self._feed_address, self._key)
            except BadInput as error:
                log.warning("the feed is down: %s", error)
        self._retired = False


def run_relay(
    bind: str,
    power: float,
    *,
    price: str | float = "optimal",
    users: int = 1,
    rounds: int | None = None,
    interval: float = 1.0,
    deadline: float = 2.0,
    reprice_every: int = 1,
    ledger: str | PathLike[str] | None = None,
    keys: str | PathLike[str] | None = None,
    feed: str | None = None,
    insecure: bool = False,
    on_round: Callable[[Round], object] | None = None,
    stop: Event | None = None,
) -> int:
    """Be the relay until round `rounds` or until `stop` is set, and return how many grants were rejected.

    The arguments are the flags of `relaymarket relay`. `on_round` is called with each round once the ledger has it.
    It runs in the calling thread, and users hear nothing meanwhile, so keep it under a second. Raises BadInput.
    """
    with RelayServer(Settings.checked(power, price, reprice_every, users, rounds, interval, deadline)) as server:
        server.open(bind, Path(ledger) if ledger else None, Path(keys) if keys else None, feed, insecure)
        return server.serve(on_round, stop)
