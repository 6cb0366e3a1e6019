"""The Nash bargain: the grants with the largest product of the buyers' surpluses."""

from collections.abc import Iterator
from math import fsum, inf, log

from protocol.messages import Price
from user_node.checks.buyer import BLUR, Buyer
from user_node.checks.roots import falling_root
from user_node.checks.scheme import Fault, Line, Rejection, ReportedBook, SchemeChecks
from user_node.checks.shares import (
    check_payment,
    check_range,
    compare_sales,
    compare_with_price,
    is_all_granted,
    is_sold_out,
    nearest_ideal,
    nearest_ideals,
)
from user_node.checks.tolerance import TOLERANCE, at_most, near

STEPS = (1e-1, 1e-3, 1e-5, 1e-7)  # Each is a share of a grant that might be moved to another user.


def check_line(announced: Price, line: Line) -> Rejection | None:
    grant, ideal = line.grant, nearest_ideal(announced, line)
    if rejection := check_range(grant, ideal):
        return rejection
    if not near(grant, ideal) and not is_sold_out(announced):
        return Rejection("share", f"the grant {grant:.12g} is below the ideal power {ideal:.12g}, with power to spare")
    return check_payment(announced, line)


def check_book(book: ReportedBook) -> Iterator[Fault]:
    if book.is_exact:
        yield from compare_sales(book, bargain(book))
    elif is_all_granted(book):
        yield from _check_transfers(book)
        yield from compare_with_price(book)
    else:
        yield from compare_sales(book, nearest_ideals(book))


def _check_transfers(book: ReportedBook) -> Iterator[Fault]:
    """The product is largest if no user is sure to make more of some power than another does."""
    margins = {line.name: _margins(book.announced, line) for line in book.lines}
    taker = max(margins, key=lambda name: margins[name][0])
    giver = min(margins, key=lambda name: margins[name][1])
    if not at_most(margins[taker][0], margins[giver][1]):
        yield Fault("allocation", f"the product of the surpluses would be larger with power from '{giver}'", taker)
    for line, ideal in zip(book.lines, nearest_ideals(book), strict=True):
        if rejection := check_range(line.grant, ideal):
            yield Fault("allocation", rejection.reason, line.name)


def _margins(announced: Price, line: Line) -> tuple[float, float]:
    """The least that a unit more adds to the logarithm of the user's surplus, and the most that a unit less takes."""
    buyer, grant, price = line.buyer, line.grant, announced.price
    scale = grant or buyer.ideal(announced.budget, price)
    rounding = buyer.rounding(scale) + BLUR * abs(buyer.surplus(price, scale))
    # At a kink, the last digits of a grant would decide which slope it has. So each step starts just beside the grant.
    more, less = grant * (1 + TOLERANCE), grant * (1 - TOLERANCE)
    at_more = max(0.0, buyer.surplus(price, more)) + rounding
    at_less = max(0.0, buyer.surplus(price, less)) + rounding
    gain, loss = 0.0, inf
    for step in (share * scale for share in STEPS if at_more and at_less):
        if (above := buyer.surplus(price, more + step) - rounding) > at_more:
            gain = max(gain, log(above / at_more) / step)
        if grant and (below := buyer.surplus(price, less - step) - rounding) > 0:
            loss = min(loss, max(0.0, log(at_less / below) / step))
    return gain, loss


def bargain(book: ReportedBook) -> list[float]:
    """Where power is scarce, the product is largest when one more unit adds the same share μ to every surplus."""
    budget, price = book.announced.budget, book.announced.price
    buyers, ideals = book.buyers, book.ideals
    if fsum(ideals) <= budget:
        return ideals

    def grants(mu: float) -> list[float]:
        return [_power_at(mu, buyer, price, ideal) for buyer, ideal in zip(buyers, ideals, strict=True)]

    # A surplus is concave, so no grant is above 1/μ. At μ = N/budget they therefore fit.
    return grants(falling_root(lambda mu: fsum(grants(mu)) / budget - 1, high=len(buyers) / budget))


def _power_at(mu: float, buyer: Buyer, price: float, ideal: float) -> float:
    if ideal == 0:
        return 0.0

    def excess(power: float) -> float:
        x = buyer.b * power / buyer.a
        slope = ((buyer.b - price) - price * x * (2 + x)) / (1 + x) ** 2
        return slope / buyer.surplus(price, power) / mu - 1

    return falling_root(excess, high=min(ideal, 1 / mu))


CHECKS = SchemeChecks(check_line, check_book)
