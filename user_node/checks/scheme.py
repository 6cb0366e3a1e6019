"""What a scheme's checks are given, and what they find."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from protocol.messages import Price
from user_node.checks.buyer import Buyer


class Line(NamedTuple):
    """One user in a round's book, with what the relay offers it."""

    name: str
    buyer: Buyer
    grant: float
    payment: float


class ReportedBook(NamedTuple):
    """A whole round. The lines are in the order of their names, which is how a researcher's rule gets them."""

    announced: Price
    lines: Sequence[Line]
    reserve: float | None  # Of an auction. It is None if it was set by a rule that cannot be run.

    @property
    def buyers(self) -> list[Buyer]:
        return [line.buyer for line in self.lines]

    @property
    def is_exact(self) -> bool:
        """Whether it is the paper's market, which every program solves alike. Any other is checked, not solved."""
        return not self.announced.cost and all(line.buyer.is_exact for line in self.lines)

    @property
    def ideal_ranges(self) -> list[tuple[float, float]]:
        return [line.buyer.ideal_range(self.announced.budget, self.announced.price) for line in self.lines]

    @property
    def ideals(self) -> list[float]:
        return [line.buyer.ideal(self.announced.budget, self.announced.price) for line in self.lines]


class Rejection(NamedTuple):
    """Why a user refuses its offer."""

    rule: str
    reason: str


class Fault(NamedTuple):
    """What is wrong with a book, by the audit's name for it."""

    rule: str
    reason: str
    user: str | None = None


class SchemeChecks(NamedTuple):
    """A scheme's own checks: docs/extensions.md, sections 16 and 17."""

    check_line: Callable[[Price, Line], Rejection | None]  # What a user can check alone.
    check_book: Callable[[ReportedBook], Iterable[Fault]]  # Whether every grant and payment is the scheme's.
    auction: bool = False  # Whether its price is the larger of a reserve and the clearing price, in every round.
