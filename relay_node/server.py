"""A relay's sockets, and the loop that runs it."""

import errno
import logging
from collections.abc import Callable
from contextlib import ExitStack
from math import ceil, inf
from pathlib import Path
from threading import Event
from time import monotonic

import zmq

from protocol.errors import BadInput
from protocol.text import counted
from protocol.transport.address import Address, to_bind
from protocol.transport.listener import Socket, ZapAuthenticator, key_of, listen
from protocol.transport.socket_limits import new_context, raise_descriptor_limit
from relay_node.driver import Driver
from relay_node.key_list import KeyList
from relay_node.ledger.writer import Ledger
from relay_node.records import Round
from relay_node.relay import Phase, Relay
from relay_node.seller import Seller
from relay_node.settings import Settings

log = logging.getLogger("relaymarket.relay")

LONGEST_SLEEP = 0.1  # `stop` is noticed within this many seconds.
KEY_CHECK = 0.5  # Seconds between looks at the folder of keys.
SPARE_DESCRIPTORS = 32
# pyzmq's constants are enums, whose arithmetic is slow enough to show in a round.
_DONTWAIT, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)


class RelayServer(ExitStack):
    """It listens from when it is made, at `address`. Leaving the `with` block closes its sockets and its ledger."""

    def __init__(self, settings: Settings, seller: type[Seller] = Seller) -> None:
        super().__init__()
        address = _checked_address(settings.bind, settings)
        self.feed_address = _checked_address(settings.feed, settings) if settings.feed else None
        if (room := raise_descriptor_limit()) < settings.users + SPARE_DESCRIPTORS:
            raise BadInput(f"a limit of {room} open files is too low for that many users. Raise `ulimit -n`.")
        self._keys = KeyList(Path(settings.keys)) if settings.keys else None
        self._key = self._keys.own if self._keys else None
        first_seller = seller(settings, self._key)
        self._key_retired = False
        self._refused_at = 0.0
        self._poller = zmq.Poller()
        self._feed: Socket | None = None
        self._authenticator: ZapAuthenticator | None = None
        with ExitStack() as opened:
            self._context = new_context(settings.users)
            opened.callback(self._context.destroy)
            if self._keys:
                self._authenticator = ZapAuthenticator(self._context, self._admits)
                self._poller.register(self._authenticator.socket, zmq.POLLIN)
            self._router, self.address = listen(self._context, zmq.ROUTER, address, self._key)
            self._poller.register(self._router, zmq.POLLIN)
            if self.feed_address:
                self._feed, self.feed_address = listen(self._context, zmq.PUB, self.feed_address, self._key)
            self.ledger = opened.enter_context(Ledger(Path(settings.ledger) if settings.ledger else None, self._key))
            listed = self._keys.listed if self._keys else None
            self.relay = Relay(settings, first_seller, self.ledger.start(), listed, monotonic())
            self.push(opened.pop_all())
        self._log_start(settings)

    def _log_start(self, settings: Settings) -> None:
        log.info("the relay is listening on %s, %s keys", self.address, "with" if self._keys else "without")
        if self.feed_address:
            log.info("its feed is on %s", self.feed_address)
        last = self.relay.stamp.round
        if not last:
            log.info("round 1 waits for %s", counted(settings.users, "user"))
        elif last >= (settings.rounds or inf):
            log.info("%s is at round %d already, so the run ends. Raise --rounds to carry on", settings.ledger, last)
        else:
            log.info("carrying on after round %d of %s", last, settings.ledger)

    def serve(self, on_round: Callable[[Round], object] | None = None, stop: Event | None = None) -> int:
        """Run rounds until the last, or until `stop` is set. Returns the number of rejected grants."""
        driver = Driver(self.relay, self.ledger, self._send, self._publish, on_round)
        check_keys_at = 0.0
        while not (stop and stop.is_set()):
            wake_at = driver.step()
            if self.relay.phase is Phase.DONE:
                break
            wait = min(max(wake_at - monotonic(), 0), LONGEST_SLEEP)
            for socket, _ in self._poller.poll(ceil(1000 * wait)):
                if socket is self._router:
                    self._read(driver)
                elif self._authenticator:
                    self._authenticator.answer()
            if self._keys and monotonic() >= check_keys_at:
                check_keys_at = monotonic() + KEY_CHECK
                self._check_keys(self._keys)
        return self.relay.rejections

    def _read(self, driver: Driver) -> None:
        """Take what has come, but not without end: a flood must not hold up a deadline."""
        relay, receive = self.relay, self._router.recv
        for _ in range(100 + 2 * len(relay.connections.by_name)):
            try:
                route = receive(_DONTWAIT)
            except zmq.Again:
                return
            frame = receive(copy=False)
            if frame.more:
                while frame.more:
                    frame = receive(copy=False)
                relay.connections.refuse_several_frames(route)
            else:
                driver.receive(route, key_of(frame) if self._keys else "", frame.bytes)

    def _send(self, route: bytes, frame: bytes) -> bool:
        try:
            self._router.send(route, _MORE)
            self._router.send(frame, _DONTWAIT)
        except zmq.ZMQError as error:
            if error.errno not in (errno.EAGAIN, errno.EHOSTUNREACH):
                raise
            # A peer that is not reading loses the message, but not its place.
            return error.errno == errno.EAGAIN
        return True

    def _publish(self, frame: bytes) -> None:
        if self._feed:
            self._feed.send(frame, _DONTWAIT)

    def _admits(self, curve: str) -> bool:
        assert self._keys
        if curve not in self._keys.listed:
            # The key may have been added a moment ago.
            self._key_retired |= self._keys.refresh()
        if curve not in self._keys.listed and monotonic() - self._refused_at > 1:
            self._refused_at = monotonic()
            log.warning("refused the key %s, which is not listed", curve)
        return curve in self._keys.listed

    def _check_keys(self, keys: KeyList) -> None:
        """ZeroMQ cannot drop one subscriber, so the feed drops them all, and the listed ones come back."""
        if (keys.refresh() or self._key_retired) and self._feed:
            self._feed.close(0)
            self._feed = None
        elif self.feed_address and self._feed is None:
            try:
                self._feed, _ = listen(self._context, zmq.PUB, self.feed_address, self._key)
            except BadInput as error:
                log.warning("the feed is down: %s", error)
        self._key_retired = False


def _checked_address(text: str, settings: Settings) -> Address:
    address = to_bind(text)
    if not (address.is_loopback or settings.keys or settings.insecure):
        raise BadInput(
            f"{address} is open to other machines, and there are no keys. "
            "Make some with `relaymarket keys DIR NAME...` and give --keys DIR, or give --insecure."
        )
    return address
