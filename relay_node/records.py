"""A settled round. The fields, in this order, are the ledger's columns and what its seals cover."""

from hashlib import sha256
from typing import Any

import msgspec

from protocol.messages import FinalVerdict

FIRST_SEAL = bytes(32)
SEAL_PREFIX = b"relaymarket-ledger/1\0"  # keeps a seal's signature apart from a message's


class Entry(msgspec.Struct, array_like=True, gc=False):
    """One user in a round's book. `grant` and `payment` are the offer, and bind only if accepted."""

    name: str
    a: float
    b: float
    report: bytes  # the REPORT as it was sent
    signature: bytes
    ideal: float = 0.0
    grant: float = 0.0
    payment: float = 0.0
    verdict: FinalVerdict = "silent"
    rule: str = ""
    reason: str = ""

    @property
    def transmit(self) -> float:
        """The power to spend on this user."""
        return self.grant if self.verdict == "accepted" else 0.0

    @property
    def charged(self) -> float:
        return self.payment if self.verdict == "accepted" else 0.0

    def as_row(self) -> dict[str, Any]:
        row = {key: getattr(self, key) for key in _ENTRY_KEYS}
        return {**row, "rule": self.rule, "reason": self.reason} if self.verdict == "rejected" else row


class Round(msgspec.Struct, array_like=True, frozen=True):
    """A settled round. `users` are in the order of their names; `absent` were asked and did not report."""

    round: int
    restart: int
    time: float  # of the commit, in seconds since 1970
    seconds: float  # from OPEN to the commit
    budget: float
    price: float
    clearing_price: float
    k: float
    sold: float
    revenue: float
    announcement: bytes  # the PRICE as it was sent
    signature: bytes
    absent: list[str]
    users: list[Entry]

    def seal(self, previous: bytes) -> bytes:
        return sha256(previous + msgspec.msgpack.encode(self)).digest()

    def as_row(self) -> dict[str, Any]:
        """What `relaymarket relay --json` prints."""
        return {**{key: getattr(self, key) for key in _ROUND_KEYS}, "users": [user.as_row() for user in self.users]}


_ENTRY_KEYS = "name", "a", "b", "ideal", "grant", "payment", "verdict", "transmit", "charged"
_ROUND_KEYS = "round", "budget", "price", "clearing_price", "k", "sold", "revenue", "time", "seconds", "absent"
