"""The checks of grants and payments that several schemes use."""

from collections.abc import Iterator, Sequence
from math import fsum

from protocol.messages import Price
from user_node.checks.scheme import Fault, Line, Rejection, ReportedBook
from user_node.checks.tolerance import TOLERANCE, at_most, near


def check_range(grant: float, ideal: float) -> Rejection | None:
    if at_most(grant, ideal):
        return None
    return Rejection("grant-range", f"the grant {grant!r} is more than the ideal power {ideal!r}")


def nearest(grant: float, least: float, most: float) -> float:
    """Of the powers that may be due, the one that is nearest to the grant."""
    return min(max(grant, least), most)


def nearest_ideal(announced: Price, line: Line) -> float:
    """The user's ideal power. Where rounding leaves a choice, the relay has the benefit of the doubt."""
    return nearest(line.grant, *line.buyer.ideal_range(announced.budget, announced.price))


def nearest_ideals(book: ReportedBook) -> list[float]:
    return [nearest_ideal(book.announced, line) for line in book.lines]


def is_all_granted(book: ReportedBook) -> bool:
    return near(fsum(line.grant for line in book.lines), book.announced.budget)


def check_payment(announced: Price, line: Line) -> Rejection | None:
    """Each unit of power costs the announced price."""
    price, grant, payment = announced.price, line.grant, line.payment
    if near(payment, price * grant):
        return None
    return Rejection(
        "payment",
        f"the payment is {payment:.12g}, but the price {price:.12g} times the grant {grant:.12g} "
        f"is {price * grant:.12g}",
    )


def is_sold_out(announced: Price) -> bool:
    return announced.price < announced.clearing_price and near(announced.allocated, announced.budget)


def compare_grants(book: ReportedBook, grants: Sequence[float], rule: str = "allocation") -> Iterator[Fault]:
    """The book's grants against those that are due."""
    scheme, slack = book.announced.scheme, TOLERANCE * book.announced.budget
    granted, due = fsum(line.grant for line in book.lines), fsum(grants)
    if granted < due - len(grants) * slack:
        yield Fault("withheld-power", f"{granted:.9g} is granted, but {scheme} grants {due:.9g}")
    for line, grant in zip(book.lines, grants, strict=True):
        if abs(line.grant - grant) > slack:
            yield Fault(rule, f"the grant is {line.grant:.12g}, but {scheme} grants {grant:.12g}", line.name)


def compare_payments(
    book: ReportedBook, grants: Sequence[float], payments: Sequence[float], doubt: float = 0.0
) -> Iterator[Fault]:
    """The book's payments against those that are due for the grants that are due, and are known to within `doubt`."""
    scheme, price = book.announced.scheme, book.announced.price
    # A payment can be a difference of large sums, so its error is judged against the worth of the whole market.
    worth = fsum(line.buyer.value(line.grant) for line in book.lines)
    slack = TOLERANCE * max(worth, fsum(payments))
    for line, grant, payment in zip(book.lines, grants, payments, strict=True):
        allowed = slack + price * abs(line.grant - grant)
        if book.announced.open_book:
            # The worth can be far above any payment, and users who see the book hold the relay to more.
            allowed = min(allowed, TOLERANCE * max(payment, price * book.announced.budget))
        if abs(line.payment - payment) > allowed + doubt:
            reason = f"the payment is {line.payment:.12g}, but {scheme} asks {payment:.12g}"
            yield Fault("allocation", reason, line.name)


def compare_sales(book: ReportedBook, grants: Sequence[float]) -> Iterator[Fault]:
    """The book against the grants that are due, each sold at the announced price."""
    yield from compare_grants(book, grants)
    yield from compare_with_price(book)
    yield from compare_payments(book, grants, [book.announced.price * grant for grant in grants])


def compare_with_price(book: ReportedBook) -> Iterator[Fault]:
    """The book's payments, where each unit of power costs the announced price."""
    for line in book.lines:
        if rejection := check_payment(book.announced, line):
            yield Fault("allocation", rejection.reason, line.name)
