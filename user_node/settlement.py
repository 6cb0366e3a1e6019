"""What a user learns when a round is final."""

from math import log, log1p

import msgspec

from protocol.messages import FinalVerdict


class Settlement(msgspec.Struct, frozen=True, gc=False):
    """One user's part in one round. `grant` and `payment` are the relay's offer, and bind only if accepted."""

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

    @property
    def transmit(self) -> float:
        """The power that the relay spends on this user."""
        return self.grant if self.verdict == "accepted" else 0.0

    @property
    def charged(self) -> float:
        return self.payment if self.verdict == "accepted" else 0.0

    @property
    def _snr(self) -> float:
        bought = self.b * self.transmit
        return self.d + (bought / (1 + bought / self.a) if self.a else 0.0)

    @property
    def utility(self) -> float:
        return self._snr - self.charged

    @property
    def rate(self) -> float:
        """In bit/s/Hz."""
        return log1p(self._snr) / log(2)

    def as_row(self) -> dict[str, object]:
        """What `relaymarket user --json` prints."""
        row = {key: value for key, value in msgspec.structs.asdict(self).items() if value != ""}
        return {**row, "transmit": self.transmit, "charged": self.charged, "utility": self.utility, "rate": self.rate}
