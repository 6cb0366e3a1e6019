"""The Nash bargain: the grants with the largest product of the buyers' surpluses."""

from collections.abc import Iterator
from math import fsum

from protocol.messages import Price
from user_node.checks.buyer import Buyer
from user_node.checks.roots import falling_root
from user_node.checks.scheme import Fault, Line, Rejection, ReportedBook, SchemeChecks
from user_node.checks.shares import check_payment, check_range, compare_grants, compare_with_price, is_sold_out
from user_node.checks.tolerance import near


def check_line(announced: Price, line: Line) -> Rejection | None:
    grant, ideal = line.grant, line.buyer.ideal(announced.budget, announced.price)
    if rejection := check_range(grant, ideal):
        return rejection
    if not near(grant, ideal) and not is_sold_out(announced):
        return Rejection("share", f"the grant {grant:.12g} is below the ideal power {ideal:.12g}, with power to spare")
    return check_payment(announced, line)


def check_book(book: ReportedBook) -> Iterator[Fault]:
    yield from compare_grants(book, bargain(book))
    yield from compare_with_price(book)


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
        return buyer.surplus_slope(price, power) / buyer.surplus(price, power) / mu - 1

    return falling_root(excess, high=min(ideal, 1 / mu))


CHECKS = SchemeChecks(check_line, check_book)
