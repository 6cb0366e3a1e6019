"""What a user needs of a radio, and what the radio reports of a delivery."""

from typing import Literal, Protocol

import msgspec

from protocol.messages import Stamp
from protocol.values import read_number
from user_node.channel import Channel

FailedTest = Literal["snr", "power", "noise", "silence"]
MOST_TOLERANCE_DB = 100


def read_tolerance(value: object) -> float:
    return read_number("tolerance_db", value, 0, MOST_TOLERANCE_DB)


class Delivery(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a destination measured in one round. It is stored in the user's receipts."""

    delivery: Literal["met", "short", "unknown"]
    promised_snr: float
    delivered_snr: float | None = None  # None where no payload came
    ber: float | None = None
    direct_snr: float | None = None  # the direct branch's part of `delivered_snr`
    constellation: bytes = b""  # in some rounds, a few received symbols: see relaymarket/radio/constellation.py
    tolerance_db: float = 0.0  # the shortfall that this user allowed
    failed_test: FailedTest | None = None  # why it is `short`
    shortfall_db: float | None = None  # by how much, over the rounds that prove it

    @property
    def why_short(self) -> str:
        """Which test failed, and by how much. Receipts need not say."""
        if self.failed_test == "silence":
            return "nothing was relayed in three of the last 12 paid rounds"
        if self.failed_test is None or self.shortfall_db is None:
            return "less came than was paid for"
        found = {
            "snr": "the relayed copy's SNR is {:.2f} dB below the promise",
            "power": "the payload's power in the relayed copy is {:.2f} dB below the promise",
            "noise": "the relayed copy's noise is {:.2f} dB above what the relay's a allows",
        }[self.failed_test]
        return f"{found.format(self.shortfall_db)}, and tolerance_db is {self.tolerance_db:g}"

    def as_row(self) -> dict[str, object]:
        """The fields that a user's entry gains."""
        fields = ["promised_snr", "delivered_snr", "ber", "delivery"]
        if self.failed_test:
            fields += ["failed_test", "shortfall_db"]
        return {field: getattr(self, field) for field in fields}


class UserRadio(Protocol):
    """`sound` and `deliver` may block. They are called one at a time, in a thread of the radio's own."""

    def sound(self, stamp: Stamp, budget: float, seconds: float) -> Channel | None:
        """Exchange pilots within this time, and return the estimated channel. None sits the round out.

        `budget` is the one in OPEN, which is the power of the relay's pilots.
        Raises Unreachable if the air refuses this user, or has been out of reach for too long.
        """

    def deliver(self, stamp: Stamp, channel: Channel, transmit: float, seconds: float) -> Delivery:
        """Send a payload, and hold what comes against what was paid for. `seconds` is the relay's deadline.

        It is called for each settled round of this user, also where `transmit` is 0.
        """

    def close(self) -> None: ...
