"""What a demo tells each of its children."""

from enum import Enum

import msgspec


class Cheat(str, Enum):
    SHORT_GRANT = "short-grant"
    OVERCHARGE = "overcharge"
    ALTER_REPORT = "alter-report"
    WITHHOLD_POWER = "withhold-power"
    WRONG_PRICE = "wrong-price"
    PHANTOM_USER = "phantom-user"
    SPLIT_VIEW = "split-view"


class RelayPlan(msgspec.Struct, tag=True):
    budget: float
    price: str
    reprice_every: int
    users: int
    rounds: int
    interval: float
    deadline: float
    ledger: str | None
    keys: str | None
    cheat: Cheat | None
    scratch: str  # removed by the relay if the demo is killed


class UserPlan(msgspec.Struct):
    name: str
    place: int  # in the scenario
    receipts: str | None


class UsersPlan(msgspec.Struct, tag=True):
    address: str
    keys: str | None
    channels: str  # a file of doubles: for each round, for each place, a, b and d. It repeats if the run is longer
    places: int
    users: list[UserPlan]
