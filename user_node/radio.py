"""What a user needs of a radio, and what the radio reports of a delivery."""

from typing import Literal, Protocol

import msgspec

from protocol.messages import Stamp
from user_node.channel import Channel


class Delivery(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a destination measured in one round. It is stored in the user's receipts."""

    delivery: Literal["met", "short", "unknown"]
    promised_snr: float
    delivered_snr: float | None = None  # None where no payload came
    ber: float | None = None


class UserRadio(Protocol):
    def sound(self, stamp: Stamp, seconds: float) -> Channel | None:
        """Exchange pilots within this time, and return the estimated channel. None sits the round out."""

    def deliver(self, stamp: Stamp, channel: Channel, transmit: float, seconds: float) -> Delivery:
        """Send a payload within this time, and hold what comes against what was paid for."""

    def close(self) -> None: ...
