"""Follows a relay's feed."""

import logging
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from time import monotonic

import zmq

from protocol import codec
from protocol.errors import BadInput, Unreachable
from protocol.keys import SecretKey, read_key, read_public, read_secret, secret_path
from protocol.messages import End, Totals
from protocol.transport.address import to_connect
from protocol.transport.dialer import ClientKeys, Dialer

log = logging.getLogger("relaymarket.watch")


def _client_keys(folder: Path, name: str | None) -> ClientKeys:
    relay = read_public(folder, None)
    if name is not None:
        return ClientKeys(read_secret(folder, name), relay)
    for path in sorted(folder.glob("[!.]*.key")):
        if path != secret_path(folder, None):
            return ClientKeys(read_key(path, SecretKey), relay)
    raise BadInput(f"{folder} holds no secret key to watch with. Make one with `relaymarket keys DIR observer`.")


def follow_feed(address: str, keys: Path | None, name: str | None, patience: float) -> Iterator[Totals]:
    """Each round's totals, across restarts of the relay, until the run ends. Raises Unreachable."""
    target, own = to_connect(address), _client_keys(keys, name) if keys else None
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    with context, closing(Dialer(context, zmq.SUB, target, own)) as dialer:
        connected_at, said = monotonic(), ""
        while True:
            dialer.socket.poll(200)
            while (frame := dialer.receive()) is not None:
                try:
                    message, *_ = codec.decode(frame, codec.FROM_FEED, own is not None)
                except codec.Malformed as fault:
                    log.warning("ignoring a malformed message: %s", fault)
                    continue
                if isinstance(message, Totals):
                    yield message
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
