"""What a user asks of the world around it. The driver carries these out in the order that they are given."""

from msgspec import Struct

from protocol.messages import Open, Settle
from user_node.channel import Channel
from user_node.receipts import VerdictReceipt
from user_node.settlement import Settlement


class Send(Struct, frozen=True, gc=False):
    frame: bytes


class Reconnect(Struct, frozen=True):
    """Drop the connection with all that waits to be sent on it, and open a new one."""


class Measure(Struct, frozen=True, gc=False):
    """Find the channel in this round. Then call `User.measured`."""

    opened: Open


class KeepVerdict(Struct, frozen=True, gc=False):
    """Store the receipt. The verdict itself is the next event, so it is never sent without one."""

    receipt: VerdictReceipt


class Deliver(Struct, frozen=True):
    """Send the round's payload by radio within so many seconds. Then call `User.delivered`."""

    final: Settle
    settlement: Settlement
    channel: Channel
    seconds: float


class KeepSettlement(Struct, frozen=True, gc=False):
    """Store the SETTLE, and show the settlement. There is none if the relay has no round with this report."""

    final: Settle
    settlement: Settlement | None


Event = Send | Reconnect | Measure | KeepVerdict | Deliver | KeepSettlement
