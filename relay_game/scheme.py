"""What a scheme is: a way to share the relay's power once the price is set."""

from collections.abc import Callable
from typing import NamedTuple

from relay_game.market import Floats, Market, PerMarket


class Allocation(NamedTuple):
    """Each user's power. `solve` works out k where a scheme leaves it out."""

    grants: Floats
    k: PerMarket | None = None


class Scheme(NamedTuple):
    """A row of the table of schemes."""

    name: str  # in flags, scenarios and results
    title: str  # in plots
    allocate: Callable[[Market], Allocation]
    voluntary: bool = True  # whether users would pay for their grants; if not, it is only a yardstick
    holds_price: bool = True  # whether it can trade at an earlier round's price
