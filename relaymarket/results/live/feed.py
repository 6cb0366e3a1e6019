"""Follows a relay's feed."""

import logging
from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from time import monotonic

import msgspec
import zmq

from protocol import codec
from protocol.errors import BadInput, Unreachable
from protocol.extensions import PAPERS_VALUES
from protocol.keys import SecretKey, read_key, read_public, read_secret, secret_path
from protocol.messages import End, FeedEntry, Price, Totals
from protocol.node import RELAY, Node
from protocol.transport.address import Address, to_connect
from protocol.transport.dialer import ClientKeys, Dialer
from protocol.transport.stop import Stop
from relaymarket.results.rows import RoundRow, UserRow

log = logging.getLogger("relaymarket.watch")


def _row(totals: Totals, announced: Price | None, entries: list[FeedEntry]) -> RoundRow:
    """There are entries only if the relay was given --feed-users."""
    row = msgspec.convert(totals, RoundRow, from_attributes=True)
    row.profit = totals.revenue - totals.cost * totals.sold
    if announced:
        if (valuation := (announced.utility, announced.relaying)) != PAPERS_VALUES and not announced.negotiate:
            row.valuation = valuation
        row.scheme, row.clearing_price = announced.scheme, announced.clearing_price
    row.users = msgspec.convert(entries, list[UserRow], from_attributes=True)
    for user in row.users:
        if user.verdict != "rejected":
            user.rule = user.reason = None
    return row


def _client_keys(folder: Path, name: str | None) -> ClientKeys:
    relay = read_public(folder, RELAY)
    if name is not None:
        return ClientKeys(read_secret(folder, Node.user(name)), relay)
    for path in sorted(folder.glob("[!.]*.key")):
        if path != secret_path(folder, RELAY):
            return ClientKeys(read_key(path, SecretKey), relay)
    raise BadInput(f"{folder} holds no secret key to watch with. Make one with `relaymarket keys DIR observer`.")


def follow_feed(
    address: str, keys: Path | None, name: str | None, patience: float, stop: Stop
) -> Generator[RoundRow | None]:
    """Each round, across restarts of the relay, until the run ends. None says that the relay has gone out of reach.

    Raises BadInput at once, and Unreachable after `patience` seconds without a relay.
    """
    return _follow(to_connect(address), _client_keys(keys, name) if keys else None, patience, stop)


def _follow(target: Address, own: ClientKeys | None, patience: float, stop: Stop) -> Generator[RoundRow | None]:
    announced: Price | None = None
    entries: dict[str, FeedEntry] = {}
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    with context, closing(Dialer(context, zmq.SUB, target, own)) as dialer:
        connected_at, said = monotonic(), ""
        while not stop.is_set():
            dialer.socket.poll(200)
            while (frame := dialer.receive()) is not None:
                try:
                    # A demo's feed needs no keys, and still carries signed prices.
                    message, *_ = codec.decode(frame, codec.FROM_FEED, keyed=True)
                except codec.Malformed as fault:
                    log.warning("ignoring a malformed message: %s", fault)
                    continue
                if isinstance(message, Price):
                    announced, entries = message, {}
                elif isinstance(message, FeedEntry):
                    entries[message.name] = message
                elif isinstance(message, Totals):
                    # A subscriber that joins late or falls behind misses the first messages of a round.
                    is_whole = announced is not None and announced.stamp == message.stamp
                    users = list(entries.values()) if is_whole and len(entries) == message.reported else []
                    yield _row(message, announced if is_whole else None, users)
                elif isinstance(message, End):
                    return
            dialer.dropped()
            if dialer.connected:
                if said != "connected":
                    log.info("watching %s", target)
                connected_at, said = monotonic(), "connected"
            elif monotonic() - connected_at > max(patience, 0.5):
                raise Unreachable(f"no feed at {target} for {patience:g} s: {dialer.trouble}.")
            elif said != dialer.trouble and monotonic() - connected_at > 0.5:
                log.warning("waiting for the feed at %s: %s", target, said := dialer.trouble)
                yield None
