"""What the ledger holds: settled rounds, and where a relay that starts again takes up."""

from typing import Any, NamedTuple

import msgspec

from protocol.extensions import PAPERS_VALUES
from protocol.messages import Cost, FinalVerdict, Price, Stamp, Step


class Start(NamedTuple):
    """What a relay needs to know of the run so far. The stamp's round is the last that was committed."""

    stamp: Stamp
    seal: bytes
    previous_price: Price | None
    returning: set[str]  # The users of the latest book that had any.


class Entry(msgspec.Struct, array_like=True, gc=False):
    """One user in a round's book. `grant` and `payment` are the offer, and bind only if accepted."""

    name: str
    a: float
    b: float
    report: bytes  # the REPORT as it was sent; in a negotiation the BID, and then a and b are 0
    signature: bytes
    ideal: float = 0.0
    grant: float = 0.0
    payment: float = 0.0
    verdict: FinalVerdict = "silent"
    rule: str = ""
    reason: str = ""
    secret: bytes = b""  # With provable charges, the user revealed this by accepting.
    carried: bool | None = None  # Whether a radio relayed what was paid for. None where it had nothing to relay.
    d: float = 0.0  # The ledger has these two only inside `report`.
    weight: float = 1.0

    @property
    def transmit(self) -> float:
        """The power to spend on this user."""
        return self.grant if self.verdict == "accepted" else 0.0

    @property
    def charged(self) -> float:
        return self.payment if self.verdict == "accepted" else 0.0

    def as_row(self) -> dict[str, Any]:
        row: dict[str, Any] = {
            "name": self.name,
            "a": self.a,
            "b": self.b,
            "ideal": self.ideal,
            "grant": self.grant,
            "payment": self.payment,
            "verdict": self.verdict,
            "transmit": self.transmit,
            "charged": self.charged,
        }
        if self.d:
            row["d"] = self.d
        if self.weight != 1:
            row["weight"] = self.weight
        if self.verdict == "rejected":
            row |= {"rule": self.rule, "reason": self.reason}
        if self.carried is not None:
            row["carried"] = self.carried
        return row


class _Announced(msgspec.Struct):
    scheme: str = "ksbs"
    utility: str = "snr"
    relaying: str = "af"
    cost: Cost = 0.0
    negotiate: bool = False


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
    missing: list[str] = []  # These took part before, have not said BYE, and neither reported nor passed.
    steps: list[Step] = []  # of a negotiation

    @property
    def _announced(self) -> _Announced:
        try:
            return msgspec.msgpack.decode(self.announcement, type=_Announced)
        except msgspec.DecodeError, UnicodeError, RecursionError:
            return _Announced(scheme="unknown")

    @property
    def scheme(self) -> str:
        return self._announced.scheme

    @property
    def profit(self) -> float:
        """The revenue, less what the power that was sold cost the relay."""
        return self.revenue - self._announced.cost * self.sold

    def as_row(self) -> dict[str, Any]:
        """What `relaymarket relay --json` prints."""
        row = {key: getattr(self, key) for key in _ROUND_KEYS}
        announced = self._announced
        users = [user.as_row() for user in self.users]
        if announced.negotiate:
            row["steps"] = msgspec.to_builtins(self.steps)
            for user in users:
                del user["a"], user["b"]
        elif (valuation := (announced.utility, announced.relaying)) != PAPERS_VALUES:
            row["valuation"] = list(valuation)
        return row | {"users": users}


_ROUND_KEYS = (
    *("round", "scheme", "budget", "price", "clearing_price", "k", "sold", "revenue", "profit"),
    *("time", "seconds", "absent", "missing"),
)
