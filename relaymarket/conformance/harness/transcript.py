"""What happened in a case, kept for the account of a failure."""

import re
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from relaymarket.conformance.spec.messages import describe

PING_OR_PONG = re.compile(b"type.{1,5}p[io]ng", re.DOTALL)  # in any encoding


class Event(NamedTuple):
    """A message, or something that was done, which has no receiver."""

    seconds: float  # since the case began
    sender: str
    receiver: str | None
    what: bytes | str  # a frame, or words

    @property
    def text(self) -> str:
        return self.what if isinstance(self.what, str) else describe(self.what)

    @property
    def line(self) -> str:
        way = f"{self.sender} → {self.receiver}" if self.receiver else self.sender
        return f"{self.seconds:7.3f}  {way}  {self.text}"


class Transcript:
    """The latest events. Most PINGs only show that a node has caught up, so just the last few are kept."""

    def __init__(self, events: Iterable[Event] = ()) -> None:
        self._telling = deque(events, maxlen=196)
        self._pings: deque[Event] = deque(maxlen=4)

    def append(self, event: Event) -> None:
        is_ping = isinstance(event.what, bytes) and PING_OR_PONG.search(event.what)
        (self._pings if is_ping else self._telling).append(event)

    @property
    def events(self) -> list[Event]:
        return sorted([*self._telling, *self._pings], key=lambda event: event.seconds)
