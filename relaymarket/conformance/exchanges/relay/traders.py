"""The users of an exchange. A trader is a name, which has one connection after another."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf

from relaymarket.conformance.harness.base import Harness
from relaymarket.conformance.harness.played_user import PlayedUser
from relaymarket.conformance.spec.keys import SecretKeys
from relaymarket.conformance.spec.messages import Fields, Message, Stamp


@dataclass(eq=False)
class Trader:
    name: str
    keys: SecretKeys | None
    connection: Connection | None = None  # None while it is not in the market
    former: Connection | None = None  # still open, after it was replaced or said BYE
    connections: int = 0  # so far
    greeting: Fields = field(default_factory=dict)  # the extensions' fields of its HELLO
    owed_from: float = inf  # the first round whose OPEN the relay has to send it
    has_slipped: bool = False  # in this round, it did something that a relay may count as a missed deadline
    slips: int = 0
    has_rejected: bool = False
    is_lost: bool = False  # it stopped without a BYE

    @property
    def line(self) -> Connection:
        """The connection of a trader that is in the market."""
        assert self.connection
        return self.connection

    @property
    def may_be_suspended(self) -> bool:
        return self.has_rejected or self.slips > 1


class Connection(PlayedUser):
    """It files the messages of rounds by type and stamp, so that a run of any length costs the same for each round."""

    def __init__(self, kit: Harness, trader: Trader, notice: Callable[[Connection, Message], None]) -> None:
        trader.connections += 1
        label = trader.name if len(trader.name) <= 16 else f"{trader.name[:3]}…{trader.name[-2:]}({len(trader.name)})"
        label += f"#{trader.connections}" * (trader.connections > 1)
        super().__init__(kit, trader.name, (0.0, 0.0), trader.keys, label)
        self.filed: dict[tuple[str, Stamp | None], Message] = {}
        self.pages: list[Message] = []  # the BOOKs that came before their round's PRICE
        self.welcomes: list[Message] = []  # since its latest HELLO
        self.was_welcomed = False
        self.is_replaced = False
        self.left_after: float = inf  # the last round that may have opened before its BYE
        self._notice = notice

    def hear(self, found: Message) -> None:
        self._notice(self, found)
        if found.type in ("pong", "error"):
            super().hear(found)
        elif found.type == "welcome":
            self.welcomes.append(found)
            self.was_welcomed = True
        elif found.type == "book":
            if ("price", found.stamp) not in self.filed:
                self.pages.append(found)
        else:
            self.filed.setdefault((found.type, found.stamp), found)

    def has(self, type: str, stamp: Stamp) -> bool:
        return (type, stamp) in self.filed

    def forget_before(self, round: int) -> None:
        self.filed = {(type, stamp): found for (type, stamp), found in self.filed.items() if found["round"] >= round}
        self.pages = [page for page in self.pages if page["round"] >= round]

    def stop_pinging(self) -> None:
        """Afterwards no PONG is on its way."""
        self.ping = inf
        self.barrier()
