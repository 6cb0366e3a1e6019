"""What a user learns when a round is final."""

from math import log, log1p

import msgspec

from protocol.messages import FinalVerdict
from user_node.checks.buyer import Buyer
from user_node.checks.valuation import PAPERS, Valuation
from user_node.radio import Delivery


class Settlement(msgspec.Struct, frozen=True, gc=False):
    """One user's part in one round. `grant` and `payment` are the relay's offer, and bind only if accepted.

    `a` and `b` are what the user reported. `utility` and `rate` follow from `true_a` and `true_b`.
    """

    round: int
    price: float
    k: float
    name: str
    a: float
    b: float
    d: float
    ideal: float
    grant: float
    payment: float
    verdict: FinalVerdict
    rule: str = ""
    reason: str = ""
    true_a: float | None = None
    true_b: float | None = None
    measured: Delivery | None = None  # With a radio, the source of the four properties that follow.
    weight: float = 1.0
    valuation: Valuation = PAPERS
    relay: str = ""  # Only one of several relays has a name. Then `d` includes what the others added.

    @property
    def promised_snr(self) -> float | None:
        return self.measured.promised_snr if self.measured else None

    @property
    def delivered_snr(self) -> float | None:
        return self.measured.delivered_snr if self.measured else None

    @property
    def ber(self) -> float | None:
        return self.measured.ber if self.measured else None

    @property
    def delivery(self) -> str | None:
        return self.measured.delivery if self.measured else None

    @property
    def transmit(self) -> float:
        """The power that the relay spends on this user."""
        return self.grant if self.verdict == "accepted" else 0.0

    @property
    def charged(self) -> float:
        return self.payment if self.verdict == "accepted" else 0.0

    @property
    def is_disputed(self) -> bool:
        """Whether this user rejected the grant, whatever the relay recorded."""
        return bool(self.rule)

    @property
    def _buyer(self) -> Buyer:
        a = self.a if self.true_a is None else self.true_a
        b = self.b if self.true_b is None else self.true_b
        return self.valuation.buyer(a, b, self.d, self.weight)

    @property
    def utility(self) -> float:
        return self._buyer.utility(self.transmit) - self.charged

    @property
    def rate(self) -> float:
        """In bit/s/Hz."""
        return log1p(self.d + self._buyer.added_snr(self.transmit)) / log(2)

    def as_row(self) -> dict[str, object]:
        """What `relaymarket user --json` prints."""
        row = {key: value for key, value in msgspec.structs.asdict(self).items() if value not in ("", None)}
        row.pop("measured", None)
        del row["valuation"]
        if self.weight == 1:
            del row["weight"]
        row |= {"transmit": self.transmit, "charged": self.charged, "utility": self.utility, "rate": self.rate}
        return row | self.measured.as_row() if self.measured else row
