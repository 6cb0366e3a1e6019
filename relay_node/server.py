"""A relay's sockets, and the loop that runs it."""

import errno
import logging
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
from math import ceil, inf
from pathlib import Path
from time import monotonic
from typing import Any

import zmq
import zmq.backend

from protocol.errors import BadInput
from protocol.forks import kept_from_forks
from protocol.text import counted
from protocol.trace import Trace
from protocol.transport.address import Address, to_bind
from protocol.transport.listener import Socket, ZapAuthenticator, discard_rest, key_of, listen, listen_again
from protocol.transport.reserve import Reserve, sockets_at
from protocol.transport.socket_limits import can_open_a_file, new_context, raise_descriptor_limit
from protocol.transport.stop import Stop
from relay_node.driver import Driver
from relay_node.key_list import KeyList
from relay_node.ledger.writer import Ledger
from relay_node.radio import RelayRadio
from relay_node.records import Round
from relay_node.relay import Phase, Relay
from relay_node.second_verifier import Arrival, SecondVerifier
from relay_node.seller import Seller
from relay_node.settings import Settings

log = logging.getLogger("relaymarket.relay")

LONGEST_SLEEP = 0.1  # `stop` is noticed within this many seconds.
FILE_CHECK = 0.5  # Seconds between looks at the keys, the ledger and the limit on open files.
LONGEST_DISCARD = 0.5  # Seconds that one message of many frames may hold the market up.
SPARE_DESCRIPTORS = 32
# pyzmq's constants are enums, whose arithmetic is slow enough to show in a round.
_DONTWAIT, _MORE, _READABLE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE), int(zmq.POLLIN)
# So does the Python wrapper around `send`, which a round calls eight times a user.
_send_frame = zmq.backend.Socket.send


class RelayServer(ExitStack):
    """It listens from when it is made, at `address`. Leaving the `with` block closes its sockets and its ledger."""

    def __init__(
        self,
        settings: Settings,
        seller: type[Seller] = Seller,
        radio: RelayRadio | None = None,
        keyless_feed: bool = False,  # The feed then admits anyone, though the market has keys.
    ) -> None:
        super().__init__()
        address = _checked_address(settings.bind, settings)
        self.feed_address = _checked_address(settings.feed, settings) if settings.feed else None
        self._limit = raise_descriptor_limit()
        if self._limit < settings.users + SPARE_DESCRIPTORS:
            raise BadInput(f"a limit of {self._limit} open files is too low for that many users. Raise `ulimit -n`.")
        self._keys = KeyList(Path(settings.keys)) if settings.keys else None
        self._key = self._keys.own if self._keys else None
        self._feed_key = None if keyless_feed else self._key
        first_seller = seller(settings.terms, self._key)
        self._radio = radio
        self._key_retired = False
        self._at_limit = False
        self._refused_at = 0.0
        self._feed: Socket | None = None
        self._authenticator: ZapAuthenticator | None = None
        with ExitStack() as opened:
            self._context = new_context(settings.users)
            opened.callback(self._context.destroy)
            self._reserve = opened.enter_context(closing(Reserve()))
            if self._keys:
                self._authenticator = ZapAuthenticator(self._context, self._admits)
            self._router, self.address = listen(self._context, zmq.ROUTER, address, self._key)
            if self.feed_address:
                self._feed, self.feed_address = listen(self._context, zmq.PUB, self.feed_address, self._feed_key)
            self._ports = [bound.port for bound in (self.address, self.feed_address) if bound]
            opened.enter_context(kept_from_forks(self._own_sockets))
            self._reserve.use_if_needed(self._ports)  # Users that were waiting may have come at once.
            self.ledger = opened.enter_context(Ledger(Path(settings.ledger) if settings.ledger else None, self._key))
            self._trace = opened.enter_context(closing(Trace(Path(settings.trace)))) if settings.trace else None
            listed = self._keys.listed if self._keys else None
            self._verifier = None if listed is None else opened.enter_context(closing(SecondVerifier(listed)))
            room = self._limit - SPARE_DESCRIPTORS
            self.relay = Relay(settings, first_seller, self.ledger.start(), listed, monotonic(), room)
            self.push(opened.pop_all())
        self._log_start(settings)

    def _own_sockets(self) -> list[int]:
        return sockets_at(self._ports, [int(entry.name) for entry in Path("/dev/fd").iterdir()])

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

    def restart(self, settings: Settings, seller: type[Seller] = Seller) -> None:
        """Between rounds, go on under other terms, on the same sockets and ledger. Users see a restart, and rejoin."""
        new_seller = seller(settings.terms, self._key)
        self.relay = self.relay.successor(settings, new_seller, self.ledger.start(), monotonic())

    def serve(
        self,
        on_round: Callable[[Round], object] | None = None,
        stop: Stop | None = None,
        *,
        ready: Callable[[Sequence[str]], str | None] | None = None,
        carry: Callable[[Round], Iterable[str]] | None = None,
        between_rounds: Callable[[RelayServer], bool] | None = None,
        wake_on: int | None = None,
    ) -> int:
        """Run rounds until the last, or until `stop` is set. Returns the number of rejected grants.

        A stop abandons a round that is not committed, and finishes one that is. `between_rounds` is called at each turn
        while no round is open, at once if the descriptor `wake_on` can be read, and says whether the next may open.
        """
        if carry:
            self.relay.expect_carrying()
        driver = Driver(
            self.relay, self.ledger, self._send, self._publish, on_round, monotonic, self._radio, ready, carry
        )
        check_files_at = 0.0
        while not (stop and stop.is_set()) or self.relay.phase is Phase.CARRYING:
            steering = between_rounds is not None and self.relay.phase is Phase.BETWEEN
            if between_rounds and steering:
                driver.paused = not between_rounds(self)
                driver.relay = self.relay
            wake_at = driver.step()
            if self.relay.phase is Phase.DONE:
                break
            self._wait_and_read(driver, wake_at, wake_on if steering else None)
            if monotonic() >= check_files_at:
                check_files_at = monotonic() + FILE_CHECK
                self._check_files()
        return self.relay.rejections

    def _wait_and_read(self, driver: Driver, wake_at: float, wake_on: int | None) -> None:
        watched: list[Any] = [self._router, *(self._radio.sockets if self._radio else ())]
        if self._authenticator:
            watched.append(self._authenticator.socket)
        if wake_on is not None:
            watched.append(wake_on)
        wait = min(max(wake_at - monotonic(), 0), LONGEST_SLEEP)
        readable: dict[Any, int] = dict(zmq.zmq_poll([(socket, _READABLE) for socket in watched], ceil(1000 * wait)))
        self._reserve.use_if_needed(self._ports)
        if self._authenticator and self._authenticator.socket in readable:
            self._authenticator.answer()
        if self._router in readable:
            self._read(driver)

    def _read(self, driver: Driver) -> None:
        """Take what has come, but not without end: a flood must not hold up a deadline."""
        waiting: deque[Arrival] = deque()
        refused = self._receive_into(waiting)
        if self._verifier and self.relay.phase is Phase.REPORTING:
            self._verifier.help_with(waiting)
        while waiting:
            route, curve, frame = waiting.popleft()
            if self._trace:
                self._trace.write("in", self._peer_at(route), frame)
            driver.receive(route, curve, frame)
        if refused:
            self._refuse_several_frames(refused)

    def _receive_into(self, waiting: deque[Arrival]) -> bytes | None:
        """It stops at a message of several frames, and then returns the route of that."""
        receive = self._router.recv
        for _ in range(100 + 2 * len(self.relay.connections.by_name)):
            try:
                route = receive(_DONTWAIT)
            except zmq.Again:
                break
            frame = receive(copy=False)
            if frame.more:
                return route
            waiting.append(Arrival(route, key_of(frame) if self._keys else "", frame.bytes))
        return None

    def _refuse_several_frames(self, route: bytes) -> None:
        if discard_rest(self._router, LONGEST_DISCARD):
            self.relay.receive_several_frames(route)
            return
        log.warning("%s sent a message of countless frames, so every connection is made anew", self._peer_at(route))
        self._reserve.put_listeners_back()
        self._router = listen_again(self._context, self._router, self.address, self._key)
        self.relay.lose_connections(monotonic())

    def _send(self, route: bytes, frame: bytes) -> bool:
        try:
            _send_frame(self._router, route, _MORE)
            _send_frame(self._router, frame, _DONTWAIT)
        except zmq.ZMQError as error:
            if error.errno not in (errno.EAGAIN, errno.EHOSTUNREACH):
                raise
            # A peer that is not reading loses the message, but not its place.
            return error.errno == errno.EAGAIN
        if self._trace:
            self._trace.write("out", self._peer_at(route), frame)
        return True

    def _peer_at(self, route: bytes) -> str:
        member = self.relay.connections.by_route.get(route)
        return member.name if member else f"connection {route.hex()}"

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

    def _check_files(self) -> None:
        self.ledger.check_in_place()
        if self._keys:
            self._check_keys(self._keys)
        self._reserve.refill()
        at_limit = self._reserve.is_in_use or not can_open_a_file()
        if at_limit and not self._at_limit:
            log.warning("takes no more connections, at its limit of %d open files. Raise `ulimit -n`", self._limit)
        self._at_limit = at_limit

    def _check_keys(self, keys: KeyList) -> None:
        """ZeroMQ cannot drop one subscriber, so the feed drops them all, and the listed ones come back."""
        if (keys.refresh() or self._key_retired) and self._feed:
            self._reserve.put_listeners_back()
            self._feed.close(0)
            self._feed = None
        elif self.feed_address and self._feed is None:
            try:
                self._feed, _ = listen(self._context, zmq.PUB, self.feed_address, self._feed_key)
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
