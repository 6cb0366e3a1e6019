"""A round as people are shown it, whether it was solved, traded or read back. docs/commands.md lists the fields."""

from collections.abc import Iterable, Mapping
from math import log, log1p
from typing import Any

import msgspec

from protocol.messages import FinalVerdict, Step
from relay_node.records import Round
from user_node.checks.valuation import PAPERS, Valuation
from user_node.radio import Delivery

TrueChannel = tuple[float, float, float]  # a, b and d


class UserRow(msgspec.Struct, omit_defaults=True, gc=False):
    """One user in a round. A field is None where the row's source does not know it."""

    name: str
    a: float
    b: float
    ideal: float
    grant: float
    payment: float
    d: float = 0.0  # As reported. The paper's market does not ask for it.
    weight: float = 1.0

    # From the relay. A round that was only solved has none of these.
    verdict: FinalVerdict | None = None
    rule: str | None = None
    reason: str | None = None
    carried: bool | None = None

    # From the user.
    true_a: float | None = None
    true_b: float | None = None
    utility: float | None = None
    rate: float | None = None
    objection: str | None = None  # Why it rejected a grant that the relay recorded as accepted.
    measured: Delivery | None = None

    @property
    def transmit(self) -> float:
        """The power spent on this user. Without verdicts, each grant counts as sent and paid for."""
        return self.grant if self.verdict in ("accepted", None) else 0.0

    @property
    def charged(self) -> float:
        return self.payment if self.verdict in ("accepted", None) else 0.0

    @property
    def is_short(self) -> bool:
        """Whether its radio found that it got less than it paid for."""
        return self.measured is not None and self.measured.delivery == "short"

    def add_true_channel(self, a: float, b: float, d: float, valuation: Valuation) -> None:
        self.true_a, self.true_b = a, b
        self.add_benefit(a, b, d, valuation)

    def add_benefit(self, a: float, b: float, d: float, valuation: Valuation) -> None:
        buyer = valuation.buyer(a, b, d, self.weight)
        self.utility = buyer.utility(self.transmit) - self.charged
        self.rate = log1p(d + buyer.added_snr(self.transmit)) / log(2)

    def as_json(self) -> dict[str, Any]:
        fields: dict[str, Any] = msgspec.to_builtins(self)
        if self.verdict:
            fields |= {"transmit": self.transmit, "charged": self.charged}
        if self.measured:
            del fields["measured"]
            fields |= self.measured.as_row()
        return fields


class RoundRow(msgspec.Struct, kw_only=True, omit_defaults=True):
    """A field is None where the row's source does not know it."""

    round: int
    relay: str | None = None  # Only one of several relays has a name.
    scheme: str | None = None
    budget: float
    price: float
    clearing_price: float | None = None
    k: float
    sold: float
    revenue: float
    profit: float | None = None
    valuation: tuple[str, str] | None = None  # The utility and the relaying, where they are not the paper's.
    steps: list[Step] = []  # of a negotiation

    # From a relay.
    time: float | None = None
    seconds: float | None = None
    absent: list[str] | None = None
    missing: list[str] | None = None

    # From a relay's feed, which may count the users and not list them.
    present: int | None = None
    reported: int | None = None
    accepted: int | None = None

    # From `solve`, if it was given a scheme.
    sum_rate: float | None = None
    rate_spread: float | None = None

    rejected: int | None = None  # From `solve`: the grants that users would reject on a network, if any.
    settled: bool | None = None  # From `solve` with several relays: whether their turns came to rest.

    users: list[UserRow] = []

    @classmethod
    def of(cls, record: Round) -> RoundRow:
        row = record.as_row()
        if record.steps:
            # A relay that negotiates knows no channel, so a and b stay 0 unless the user or the scenario tells them.
            row["users"] = [{"a": 0.0, "b": 0.0} | user for user in row["users"]]
        return msgspec.convert(row, cls)

    def add_true_channels(self, channels: Mapping[str, TrueChannel], valuation: Valuation = PAPERS) -> None:
        """Give each user its true channel, unless it has one, and put the users in the order of `channels`.

        Those that `channels` lacks come last, and are taken to have reported truly.
        """
        unknown = {user.name: user for user in self.users}
        known = [unknown.pop(name) for name in channels if name in unknown]
        for user in known:
            if self.steps and not (user.a or user.b):
                user.a, user.b, _ = channels[user.name]
            if user.true_a is None:
                user.add_true_channel(*channels[user.name], valuation)
        for user in unknown.values():
            user.add_benefit(user.a, user.b, user.d, valuation)
        self.users = [*known, *unknown.values()]

    def as_json(self) -> dict[str, Any]:
        """What `--json` prints."""
        fields: dict[str, Any] = msgspec.to_builtins(msgspec.structs.replace(self, users=[]))
        users = [user.as_json() for user in self.users]
        for user in users if self.steps else ():
            if not (user["a"] or user["b"] or "true_a" in user):
                del user["a"], user["b"]  # Nobody has told them.
        return fields | {"users": users}


def true_channels(names: Iterable[str], a: Any, b: Any, d: Any) -> dict[str, TrueChannel]:
    """A round's three arrays, by the users' names."""
    return dict(zip(names, zip(a.tolist(), b.tolist(), d.tolist(), strict=True), strict=True))
