"""What a relay needs of a radio. The relay's loop calls it, so no method may block for long."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

import zmq

from protocol.messages import Stamp


class Estimated(NamedTuple):
    """The relay has heard this user's pilots, and has told the user the `a` that it measured."""

    stamp: Stamp
    name: str
    a: float


class Carried(NamedTuple):
    """The relay has amplified this user's payload and sent it on."""

    stamp: Stamp
    name: str


class RelayRadio(Protocol):
    @property
    def sockets(self) -> Sequence[zmq.Socket[bytes]]:
        """The loop wakes when one of these can be read. They may change from one turn to the next."""

    @property
    def trouble(self) -> str | None:
        """Why nothing can be carried now. No round opens meanwhile."""

    def sound(self, stamp: Stamp, budget: float) -> None:
        """A round opens. Send the relay's pilots with the whole budget; the users' pilots will come."""

    def carry(self, stamp: Stamp, powers: Mapping[str, float]) -> None:
        """The ledger has the round. Each user in its book gets this power, which is 0 unless it accepted.

        Only a user with a power above 0 is ever Carried.
        """

    def work(self) -> Iterable[Estimated | Carried]:
        """Deal with what has arrived. It is called at each turn of the loop, and at least ten times a second.

        Raises Unreachable if the air refuses this relay, and BadInput if its amplifier cannot be started.
        """

    def close(self) -> None: ...
