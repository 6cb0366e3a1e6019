"""The Kalai-Smorodinsky bargain: every buyer gets the same share k of its ideal surplus."""

from collections.abc import Iterator
from math import fsum

from protocol.messages import Price
from user_node.checks.roots import falling_root
from user_node.checks.scheme import Fault, Line, Rejection, ReportedBook, SchemeChecks
from user_node.checks.shares import (
    check_payment,
    check_range,
    compare_grants,
    compare_with_price,
    is_all_granted,
    is_sold_out,
    nearest_ideal,
    nearest_ideals,
)
from user_node.checks.tolerance import TOLERANCE, at_most, near


def check_line(announced: Price, line: Line) -> Rejection | None:
    return (
        check_range(line.grant, nearest_ideal(announced, line))
        or _check_surplus(announced, line)
        or check_payment(announced, line)
        or _check_scarcity(announced)
    )


def _check_surplus(announced: Price, line: Line) -> Rejection | None:
    k = announced.k
    ideal = line.buyer.ideal(announced.budget, announced.price)
    got = line.buyer.surplus(announced.price, line.grant)
    best = line.buyer.surplus(announced.price, ideal)
    if near(got, k * best) or abs(got - k * best) <= line.buyer.rounding(max(ideal, line.grant)):
        return None
    return Rejection(
        "surplus",
        f"the grant {line.grant:.12g} gives a surplus of {got:.12g}, "
        f"but k = {k:.12g} of the ideal surplus {best:.12g} is {k * best:.12g}",
    )


def _check_scarcity(announced: Price) -> Rejection | None:
    # A user that drops out of a negotiation near its end can leave power unsold, through no fault of the relay.
    if near(announced.k, 1) or is_sold_out(announced) or announced.negotiate:
        return None
    return Rejection(
        "totals",
        f"k = {announced.k!r} is below 1, which needs the price {announced.price!r} below the clearing price "
        f"{announced.clearing_price!r}, and the allocated {announced.allocated!r} equal to the budget "
        f"{announced.budget!r}",
    )


def check_book(book: ReportedBook) -> Iterator[Fault]:
    return _compare_with_bargain(book) if book.is_exact else _check_conditions(book)


def _check_conditions(book: ReportedBook) -> Iterator[Fault]:
    """Grants are the bargain's if each gives the share k, and k is 1 or there is no power left to raise it."""
    announced = book.announced
    if not near(announced.k, 1) and not is_all_granted(book):
        yield Fault("withheld-power", f"k is {announced.k:.9g}, though some of the budget is not granted")
    elif at_most(fsum(most for _, most in book.ideal_ranges), announced.budget) and announced.k == 1:
        yield from compare_grants(book, nearest_ideals(book), rule="ksbs")
    for line in book.lines:
        if rejection := check_range(line.grant, nearest_ideal(announced, line)) or _check_surplus(announced, line):
            yield Fault("ksbs", rejection.reason, line.name)
    yield from compare_with_price(book)


def _compare_with_bargain(book: ReportedBook) -> Iterator[Fault]:
    k = book.announced.k
    due_k, grants = bargain(book)
    if k < due_k - TOLERANCE:
        granted = fsum(line.grant for line in book.lines)
        reason = f"k is {k:.9g} with {granted:.9g} granted, but the book allows {due_k:.9g} and {fsum(grants):.9g}"
        yield Fault("withheld-power", reason)
    elif k > due_k + TOLERANCE:
        yield Fault("ksbs", f"k is {k:.12g}, but the book allows only {due_k:.12g}")
    else:
        yield from compare_grants(book, grants, rule="ksbs")
        yield from compare_with_price(book)


def bargain(book: ReportedBook) -> tuple[float, list[float]]:
    """k, and each user's grant."""
    budget, price = book.announced.budget, book.announced.price
    buyers, ideals = book.buyers, book.ideals
    if fsum(ideals) <= budget:
        return 1.0, ideals

    def grants(w: float) -> list[float]:
        return [buyer.power_for_share(budget, price, w) for buyer in buyers]

    # Near k = 1 the grants move as w = √(1 − k), so the search is for w.
    w = falling_root(lambda w: fsum(grants(w)) / budget - 1, high=1.0)
    return 1 - w * w, grants(w)


CHECKS = SchemeChecks(check_line, check_book)
