"""The even split: each of the N users may buy up to 1/N of the budget."""

from collections.abc import Iterator

from protocol.messages import Price
from user_node.checks.scheme import Fault, Line, Rejection, ReportedBook, SchemeChecks
from user_node.checks.shares import check_payment, check_range, compare_sales, nearest_ideal, nearest_ideals
from user_node.checks.tolerance import near


def check_line(announced: Price, line: Line) -> Rejection | None:
    ideal = nearest_ideal(announced, line)
    if rejection := check_range(line.grant, ideal):
        return rejection
    share = min(ideal, announced.budget / announced.size)
    if not near(line.grant, share):
        return Rejection("share", f"the grant is {line.grant:.12g}, but an even share is {share:.12g}")
    return check_payment(announced, line)


def check_book(book: ReportedBook) -> Iterator[Fault]:
    shares = [min(ideal, book.announced.budget / len(book.lines)) for ideal in nearest_ideals(book)]
    yield from compare_sales(book, shares)


CHECKS = SchemeChecks(check_line, check_book)
