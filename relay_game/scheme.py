"""What a scheme is: a way to share the relay's power once the price is set."""

from collections.abc import Callable
from typing import NamedTuple

from protocol.rules import Rule
from relay_game.market import Floats, Market, PerMarket


class Allocation(NamedTuple):
    """Each user's power. Where a scheme leaves them out, `solve` charges the price for it and works out k."""

    grants: Floats
    payments: Floats | None = None
    k: PerMarket | None = None


class Scheme(NamedTuple):
    """A row of the table of schemes, or a researcher's own scheme in the same form."""

    name: str  # in flags, scenarios, results and messages
    title: str  # in plots
    allocate: Callable[[Market], Allocation]
    voluntary: bool = True  # whether users would pay for their grants; if not, it does not run on a network
    auction: bool = False  # whether it asks the clearing price in every round, and takes a given price as its reserve
    rule: Rule | None = None  # of a researcher's own scheme

    def __str__(self) -> str:
        """The text for `--scheme`."""
        return self.rule.location if self.rule else self.name
