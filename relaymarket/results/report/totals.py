"""What each user got from a run."""

from dataclasses import dataclass, fields
from math import log2, nan
from typing import NamedTuple

from protocol.limits import MAX_AMOUNT, in_range
from relay_node.records import Entry
from user_node.checks.valuation import Valuation
from user_node.receipts import VerdictReceipt


class KnownChannel(NamedTuple):
    """A user's true channel in a round, as far as its receipt tells. In the paper's market no report has d."""

    a: float
    b: float
    d: float | None

    @classmethod
    def of(cls, entry: Entry, receipt: VerdictReceipt | None) -> KnownChannel:
        if receipt is None or not 0 <= receipt.d <= MAX_AMOUNT:
            return cls(entry.a, entry.b, entry.d or None)
        a, b = receipt.true_a, receipt.true_b
        if a is not None and b is not None and in_range(a) and in_range(b):
            return cls(a, b, receipt.d)
        return cls(entry.a, entry.b, receipt.d)


@dataclass(slots=True)
class UserTotals:
    name: str
    accepted: int = 0
    rejected: int = 0
    silent: int = 0
    absent: int = 0  # It is known only at the end of the run.
    power: float = 0.0
    payment: float = 0.0
    surplus: float = 0.0
    rate: float = 0.0  # summed over the rounds
    not_carried: int = 0
    misreported: int = 0  # rounds in which the report was not the true channel
    without_d: int = 0  # rounds whose rate leaves out the direct link

    def add(self, entry: Entry, channel: KnownChannel, valuation: Valuation | None) -> None:
        """Without a valuation, which takes a researcher's function, the surplus and the rate are not known."""
        power, payment = entry.transmit, entry.charged
        carried = 0.0 if entry.carried is False else power
        setattr(self, entry.verdict, getattr(self, entry.verdict) + 1)
        self.power += power
        self.payment += payment
        if valuation:
            buyer = valuation.buyer(channel.a, channel.b, channel.d or 0.0, entry.weight)
            self.surplus += buyer.value(carried) - payment
            self.rate += log2(1 + buyer.d + buyer.added_snr(carried))
        else:
            self.surplus = self.rate = nan
        self.not_carried += entry.carried is False
        self.misreported += channel.a != entry.a or channel.b != entry.b
        self.without_d += channel.d is None

    @property
    def rounds(self) -> int:
        """Those whose book has the user."""
        return self.accepted + self.rejected + self.silent

    @classmethod
    def together(cls, users: list[UserTotals]) -> UserTotals:
        sums = {field.name: sum(getattr(user, field.name) for user in users) for field in fields(cls)[1:]}
        return cls("All users", **sums)
