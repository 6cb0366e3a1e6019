"""A scheme that only its own code defines: a researcher's, or one that was added to the relay alone."""

from collections.abc import Callable, Iterator, Sequence

from protocol.messages import Price
from user_node.checks.scheme import Fault, Line, Rejection, ReportedBook, SchemeChecks
from user_node.checks.shares import compare_grants, compare_payments
from user_node.checks.tolerance import at_most

Allocate = Callable[[ReportedBook], tuple[Sequence[float], Sequence[float]]]  # It returns the grants and the payments.


def check_line(announced: Price, line: Line) -> Rejection | None:
    gain = line.buyer.value(line.grant)
    if at_most(line.payment, gain + line.buyer.rounding(line.grant)):
        return None
    reason = f"the payment {line.payment:.12g} is more than the grant is worth, {gain:.12g}"
    return Rejection("worse-off", reason)


def compare_with_code(allocate: Allocate, book: ReportedBook) -> Iterator[Fault]:
    """The check of a book, for whoever has the scheme's code."""
    grants, payments = allocate(book)
    yield from compare_grants(book, grants)
    if book.reserve is not None:
        yield from compare_payments(book, grants, payments)


CHECKS = SchemeChecks(check_line, check_book=lambda book: ())
