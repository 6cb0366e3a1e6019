"""What the pages show. The market posts here and never waits for a page; each page reads when it is ready."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from heapq import nlargest
from threading import Lock
from typing import Any, Literal, NamedTuple

from relaymarket.results.rows import RoundRow
from user_node.checks.valuation import PAPERS, Valuation

Point = tuple[float, float]

GONE = "killed", "stopped"  # the reasons for being missing under which a user has no process
ROUNDS_KEPT = 60
GRANTS_KEPT = 30  # of each past round; the smaller ones are drawn as one


class Marker(NamedTuple):
    """Something on the map. A lone relay has no name, and a destination has its user's."""

    kind: Literal["relay", "user", "destination"]
    name: str = ""


RELAY = Marker("relay")
ENDS: tuple[Literal["user"], Literal["destination"]] = "user", "destination"


class Choices(NamedTuple):
    """Where the controls stand, so that all open pages agree. The price and scheme are as their flags take them."""

    budget: float
    price: str
    scheme: str
    cheat: str = ""
    paused: bool = False


class PastRound(NamedTuple):
    round: int
    budget: float
    price: float
    clearing_price: float
    k: float
    sold: float
    grants: dict[str, float]
    beat: int  # Several relays each count their own rounds, but share this count.


@dataclass(frozen=True)
class View:
    """The market at one moment. Its size does not grow with the number of rounds."""

    row: RoundRow | None = None  # the latest round
    history: tuple[PastRound, ...] = ()
    names: tuple[str, ...] = ()  # in the order that gives each its colour
    positions: Mapping[Marker, Point] = field(default_factory=dict)
    missing: Mapping[str, str] = field(default_factory=dict)  # why these users are not trading
    choices: Choices | None = None
    paused: bool = False
    relay_down: bool = False
    notice: str = ""  # what the last use of a control led to
    cheat: str = ""  # the one that the relay played in the latest round
    audit: str = ""  # what the audit says of that round, if the relay cheated
    ending: str = ""  # why no more rounds will come
    cost: float = 0.0
    valuation: Valuation | None = PAPERS  # A watcher has none for a researcher's function, which it does not run.
    relay: str = ""  # Of several relays, the fields above are this one's,
    relays: Mapping[str, View] = field(default_factory=dict)  # and here is the view of each.

    @property
    def each_relay(self) -> Mapping[str, View]:
        return self.relays or {"": self}


class Board:
    """Holds the latest View, for any number of threads."""

    def __init__(self) -> None:
        self.view = View()
        self._lock = Lock()

    def post(self, **changes: Any) -> None:
        """Replace some fields of the view."""
        with self._lock:
            # A page draws whenever the view is a new object.
            if any(getattr(self.view, name) != value for name, value in changes.items()):
                self.view = replace(self.view, **changes)

    @contextmanager
    def showing(self, when_done: str, when_stopped: str) -> Iterator[None]:
        """Tells the pages how the block ended, so that they do not take the end for a lost connection."""
        ending = when_stopped
        try:
            yield
            ending = when_done
        except Exception:
            ending = "An error ended this page's market. The terminal says more."
            raise
        finally:
            # Nodes that leave at the end are not down.
            relays = {name: replace(its, relay_down=False) for name, its in self.view.relays.items()}
            self.post(ending=ending, relay_down=False, relays=relays, missing={}, paused=False)

    def post_round(self, row: RoundRow, beat: int = 0, **changes: Any) -> None:
        """Show a settled round, and forget the oldest."""
        largest = nlargest(GRANTS_KEPT, row.users, key=lambda user: user.transmit)
        latest = PastRound(
            round=row.round,
            budget=row.budget,
            price=row.price,
            clearing_price=math.nan if row.clearing_price is None else row.clearing_price,
            k=row.k,
            sold=row.sold,
            grants={user.name: user.transmit for user in largest if user.transmit},
            beat=beat,
        )
        # A watched relay may begin a new run, whose rounds count from 1 again.
        earlier = [past for past in self.view.history if latest.round - ROUNDS_KEPT < past.round < latest.round]
        self.post(row=row, history=(*earlier, latest), **changes)
