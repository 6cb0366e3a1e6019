"""What a scheme is: a way to share the relay's power once the price is set."""

from collections.abc import Callable
from typing import NamedTuple

from relay_game.book import Market
from relay_game.market import Allocation
from relay_game.own_rules import OwnRule, OwnScheme


class Scheme(NamedTuple):
    """A row of the table of schemes, or a researcher's own scheme in the same form."""

    name: str  # in flags, scenarios, results and messages
    title: str  # in plots
    allocate: Callable[[Market], Allocation]
    voluntary: bool = True  # whether users would pay for their grants; if not, it does not run on a network
    auction: bool = False  # whether it asks the clearing price in every round, and takes a given price as its reserve

    @property
    def rule(self) -> OwnRule | None:
        """Of a researcher's own scheme."""
        return self.allocate.rule if isinstance(self.allocate, OwnScheme) else None

    def __str__(self) -> str:
        """The text for `--scheme`."""
        return self.rule.location if self.rule else self.name

    def fresh(self) -> Scheme:
        """The same scheme, for a run of its own."""
        return self._replace(allocate=OwnScheme(self.rule.fresh())) if self.rule else self

    def frozen(self) -> Scheme:
        """The same scheme, which learns nothing from being asked."""
        return self._replace(allocate=OwnScheme(self.rule.frozen())) if self.rule else self
