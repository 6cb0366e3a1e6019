"""What a demo and its processes tell each other, as JSON Lines. A process gets one job, and may get orders after it."""

from enum import StrEnum
from typing import Any

from msgspec import Struct

from relaymarket.launch.running_node import Launch
from relaymarket.results.rows import RoundRow
from user_node.radio import Delivery


class Cheat(StrEnum):
    SHORT_GRANT = "short-grant"
    OVERCHARGE = "overcharge"
    ALTER_REPORT = "alter-report"
    WITHHOLD_POWER = "withhold-power"
    WRONG_PRICE = "wrong-price"
    PHANTOM_USER = "phantom-user"
    SPLIT_VIEW = "split-view"
    FALSE_VERDICT = "false-verdict"
    SHORT_TRANSMIT = "short-transmit"
    FALSE_ESTIMATE = "false-estimate"


RADIO_CHEATS = Cheat.SHORT_TRANSMIT, Cheat.FALSE_ESTIMATE
# The others solve a book of reports again, which a negotiation does not have.
NEGOTIATED_CHEATS = Cheat.SHORT_GRANT, Cheat.OVERCHARGE, Cheat.FALSE_VERDICT, *RADIO_CHEATS


class RelayJob(Struct, tag=True):
    settings: dict[str, Any]  # by the names of the relay's flags
    cheat: Cheat | None
    steered: bool  # whether each round waits for a RoundOrder
    beside: Launch | None


class UserJob(Struct):
    name: str
    place: int  # in the scenario
    strategy: str | None
    weight: float
    utility: str
    measurements: str | None  # a file to follow, in place of the demo's ChannelFile


class UserRadioJob(Struct):
    air: str
    record: str | None  # a folder
    seed: int


class UsersRelay(Struct):
    """What users need in order to trade with one relay."""

    name: str  # It is empty unless there are several.
    address: str
    keys: str | None
    run: str | None  # the folder of a run that keeps receipts
    channels: str  # the path of the ChannelFile
    channel_rounds: int
    terms: dict[str, Any]  # by the names of a user's flags


class UsersJob(Struct, tag=True):
    """Users that share a process."""

    users: list[UserJob]
    relays: list[UsersRelay]
    buy_from: str
    market_size: int
    radio: UserRadioJob | None
    live: bool
    send_notes: bool
    beside: Launch | None


class ProgramJob(Struct, tag=True):
    """A node that is not ours: a `command` of the scenario, or an `external` one."""

    launch: Launch
    output: str  # the file for what it prints
    ledger: str | None = None  # where to look for a relay's rounds
    rounds: int | None = None


class AirJob(Struct, tag=True):
    scenario: str  # its path
    bind: str
    keys: str | None
    links: str | None  # in a live demo, a file with the links of the next round


Job = RelayJob | UsersJob | ProgramJob | AirJob


class RoundOrder(Struct, tag=True):
    """Orders a steered relay to hold this round, on these terms."""

    round: int
    power: float
    price: str
    scheme: str
    cheat: Cheat | None


class Listening(Struct, tag=True):
    """The addresses that a process has bound, with their real ports."""

    address: str
    feed: str | None = None


class Attendance(Struct, tag=True):
    """Who is connected to a steered relay. It is sent between rounds, whenever it changes."""

    joined: frozenset[str]
    suspended: frozenset[str]


class Settled(Struct, tag=True):
    """The relay's row of a round."""

    row: RoundRow


class UserNote(Struct, tag=True):
    """What only a user knows of a round."""

    round: int
    name: str
    relay: str = ""
    measured: Delivery | None = None
    objection: str | None = None  # why it rejected a grant that the relay recorded as accepted
    channel: tuple[float, float, float] | None = None  # its a, b and d, if the scenario alone cannot tell them
    untold: dict[str, float] = {}  # the fields of its row that a relay which negotiates does not learn


class Failed(Struct, tag=True):
    """A program that runs beside the node has failed."""

    how: str


class Overdue(Struct, tag=True):
    """A researcher's rule has outlasted the deadline, or has then returned."""

    text: str


News = Listening | Attendance | Settled | UserNote | Failed | Overdue
