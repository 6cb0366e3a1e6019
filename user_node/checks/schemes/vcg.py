"""The Vickrey-Clarke-Groves auction: each user gets its ideal power, and pays what the others would gain if it left."""

from collections.abc import Iterator
from itertools import accumulate, takewhile
from math import fsum

from protocol.messages import Price
from user_node.checks.buyer import BLUR, Buyer
from user_node.checks.price_search import lowest_price_that_fits
from user_node.checks.prices import clearing_price
from user_node.checks.scheme import Fault, Line, Rejection, ReportedBook, SchemeChecks
from user_node.checks.shares import (
    check_payment,
    check_range,
    compare_grants,
    compare_payments,
    nearest_ideal,
    nearest_ideals,
)
from user_node.checks.tolerance import at_most


def check_line(announced: Price, line: Line) -> Rejection | None:
    grant, ideal = line.grant, nearest_ideal(announced, line)
    if not at_most(ideal, grant):
        return Rejection("grant-range", f"the grant {grant!r} is less than the ideal power {ideal!r}")
    is_discounted = line.payment < announced.price * grant
    return check_range(grant, ideal) or (None if is_discounted else check_payment(announced, line))


def check_book(book: ReportedBook) -> Iterator[Fault]:
    ideals = nearest_ideals(book)
    yield from compare_grants(book, ideals)
    if book.reserve is None:
        return
    if book.is_exact:
        yield from compare_payments(book, ideals, payments(book, book.reserve))
    else:
        yield from compare_payments(book, ideals, _searched_payments(book, ideals, book.reserve), _doubt(book))


def _searched_payments(book: ReportedBook, grants: list[float], reserve: float) -> list[float]:
    """Without a user the price falls until the others take all that was granted. It pays what they would gain."""
    price, buyers, granted = book.announced.price, book.buyers, fsum(grants)
    values = [buyer.value(grant) for buyer, grant in zip(buyers, grants, strict=True)]

    def payment(place: int) -> float:
        others = buyers[:place] + buyers[place + 1 :]
        lower = lowest_price_that_fits(others, granted, low=reserve, high=price)
        surpluses = fsum(buyer.surplus(lower, buyer.ideal(granted, lower)) for buyer in others)
        return lower * granted + surpluses - fsum(values[:place] + values[place + 1 :])

    return [payment(place) if grant else 0.0 for place, grant in enumerate(grants)]


def _doubt(book: ReportedBook) -> float:
    """Such a payment is a difference of sums over users, and inherits the rounding of each one's value and grant."""
    budget, price = book.announced.budget, book.announced.price
    of_values = fsum(line.buyer.rounding(line.grant) + BLUR * line.buyer.value(budget) for line in book.lines)
    return of_values + price * fsum(most - least for least, most in book.ideal_ranges)


def payments(book: ReportedBook, reserve: float) -> list[float]:
    """Each grant is auctioned again among the others, who keep their own. Its user pays what it is worth there.

    To a buyer that has its ideal power, more is worth what it would be to a new user whose b is the price, and whose
    a is what the buyer has left to gain. Users with one b act as one user with the sum of their a. So the other buyers
    count as a single rival, which keeps a large book quick.
    """
    price, ideals = book.announced.price, book.ideals
    users = list(zip(book.buyers, ideals, strict=True))
    left_to_gain = [buyer.a / (1 + buyer.b * ideal / buyer.a) if ideal else 0.0 for buyer, ideal in users]
    # The total less a user's own term would cancel, so those before it and those after it are summed apart.
    before = list(accumulate(left_to_gain, initial=0.0))
    after = list(accumulate(reversed(left_to_gain), initial=0.0))[::-1]
    waiting = sorted((buyer for buyer, ideal in users if ideal == 0), key=lambda buyer: -buyer.b)
    return [
        _worth(grant, Buyer(before[place] + after[place + 1], price), waiting, reserve) if grant else 0.0
        for place, grant in enumerate(ideals)
    ]


def _worth(power: float, rival: Buyer, waiting: list[Buyer], reserve: float) -> float:
    """The most that the power adds for the rival and the users who bought none. The relay values it at the reserve."""
    lowest_price = max(reserve, clearing_price([rival], power))
    bidders = [rival, *takewhile(lambda buyer: buyer.b > lowest_price, waiting)]
    price = max(reserve, clearing_price(bidders, power))
    return price * power + fsum(buyer.surplus(price, buyer.ideal(power, price)) for buyer in bidders)


CHECKS = SchemeChecks(check_line, check_book, auction=True)
