"""What a relay asks of the world around it. The driver carries these out in the order that they are given."""

from msgspec import Struct

from protocol.messages import Recall, Stamp
from relay_node.records import Round


class Send(Struct, frozen=True, gc=False):
    """Send to one connection. If that has closed, call `Relay.lose_connection`."""

    route: bytes
    frame: bytes


class Publish(Struct, frozen=True):
    """Send to the feed's observers."""

    frame: bytes


class Commit(Struct, frozen=True):
    """Give the round its time of day and store it. Then call `Relay.committed`."""

    record: Round


class LookUp(Struct, frozen=True):
    """Read this user's part in a finished round from the ledger. Then call `Relay.looked_up`."""

    name: str
    recall: Recall


class Sound(Struct, frozen=True):
    """Send the relay's pilots, and estimate each user's a from theirs."""

    stamp: Stamp
    budget: float


class Carry(Struct, frozen=True):
    """Relay each user's payload with the power that it accepted."""

    stamp: Stamp
    record: Round


class NoteCarried(Struct, frozen=True):
    """Store which of the round's payloads were relayed."""

    record: Round


class Finished(Struct, frozen=True):
    """Show the round to whoever runs the relay."""

    record: Round


Event = Send | Publish | Commit | LookUp | Sound | Carry | NoteCarried | Finished
