"""What happened in a case, kept for the account of a failure."""

from typing import NamedTuple

from relaymarket.conformance.spec.messages import describe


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
