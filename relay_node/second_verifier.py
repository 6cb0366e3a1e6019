"""Verifies waiting reports on a second core. Signatures are half of a relay's work, and need no interpreter lock.

A key remembers its latest result, so the relay finds that ready. The relay still asks the key about every report
itself, so nothing here can make it take a bad one.
"""

from collections import deque
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

from protocol import codec
from protocol.keys import PublicKey
from protocol.transport.stop import block_signals

WORTH_SHARING = 8  # With fewer frames, waking a thread costs more than it saves.


class Arrival(NamedTuple):
    route: bytes
    curve: str
    frame: bytes


class SecondVerifier:
    def __init__(self, listed: Mapping[str, PublicKey]) -> None:
        self._listed = listed
        self._thread = ThreadPoolExecutor(1, initializer=block_signals)

    def help_with(self, waiting: deque[Arrival]) -> None:
        """The caller takes them from the front, while this works from the back until the two meet."""
        if len(waiting) >= WORTH_SHARING:
            self._thread.submit(self._verify, list(waiting), waiting)

    def _verify(self, arrivals: list[Arrival], waiting: deque[Arrival]) -> None:
        for done, (_, curve, frame) in enumerate(reversed(arrivals)):
            if done >= len(waiting):
                return
            with suppress(codec.Malformed):
                _, body, signature = codec.decode(frame, codec.FROM_USER, keyed=True)
                if signature and (key := self._listed.get(curve)):
                    codec.verify(body, signature, key)

    def close(self) -> None:
        self._thread.shutdown()
