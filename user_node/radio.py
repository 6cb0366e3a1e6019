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
    direct_snr: float | None = None  # the direct branch's part of `delivered_snr`
    constellation: bytes = b""  # in some rounds, a few received symbols: see relaymarket/radio/constellation.py

    def as_row(self) -> dict[str, object]:
        """The fields that a user's entry gains."""
        return {field: getattr(self, field) for field in ("promised_snr", "delivered_snr", "ber", "delivery")}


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
