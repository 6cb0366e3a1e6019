"""Works a round out again from its book, for the users of an open book and for the audit."""

from collections.abc import Callable, Iterable, Iterator
from math import fsum
from typing import NamedTuple

from protocol.limits import MAX_AMOUNT
from protocol.messages import Price
from user_node.checks.offer import check_policy
from user_node.checks.price_search import better_price, clears, lowest_price_that_fits
from user_node.checks.prices import clearing_price, is_optimal, optimal_price
from user_node.checks.scheme import Fault, Line, ReportedBook, SchemeChecks
from user_node.checks.tolerance import at_most, near


class Rules(NamedTuple):
    """What a round is replayed by."""

    scheme: SchemeChecks
    price_rule: Callable[[ReportedBook], float] | None = None  # A researcher's.


def replay(announced: Price, lines: Iterable[Line], rules: Rules) -> dict[str, list[Fault]]:
    """The faults that each check of docs/extensions.md, section 17, finds, in the order of those checks.

    Each of a researcher's rules is called once, as in the relay, so that one which learns stays in step.
    """
    book = ReportedBook(announced, sorted(lines, key=lambda line: line.name), reserve=0.0)
    clearing = _clearing_price(book)
    by_rule = rules.price_rule(book) if rules.price_rule and not announced.held else None
    if rules.scheme.auction:
        book = book._replace(reserve=_reserve(announced, clearing, by_rule))
    return {
        "clearing-price": list(_check_clearing_price(announced, clearing)),
        "price-policy": list(_check_price(book, rules.scheme, clearing, by_rule)),
        "allocation": [*check_totals(book), *rules.scheme.check_book(book)],
    }


def _clearing_price(book: ReportedBook) -> float:
    budget, stated = book.announced.budget, book.announced.clearing_price
    if book.is_exact:
        return clearing_price(book.buyers, budget)
    return stated if clears(book.buyers, budget, stated) else lowest_price_that_fits(book.buyers, budget)


def _reserve(announced: Price, clearing: float, by_rule: float | None) -> float | None:
    if announced.policy != "rule":
        return max(announced.cost, announced.policy_value if announced.policy == "fixed" else 0.0)
    if by_rule is not None:
        return max(announced.cost, by_rule)
    # Without the rule, its reserve is known only where it sets the price.
    return None if at_most(announced.price, clearing) else announced.price


def _check_clearing_price(announced: Price, clearing: float) -> Iterator[Fault]:
    if not near(announced.clearing_price, clearing):
        # A relay withholds by granting less, or by pricing as if it had less to sell.
        rule = "withheld-power" if announced.clearing_price > clearing else "clearing-price"
        reason = (
            f"the clearing price is given as {announced.clearing_price:.12g}, "
            f"but the budget {announced.budget:.12g} clears at {clearing:.12g}"
        )
        yield Fault(rule, reason)


def _check_price(book: ReportedBook, scheme: SchemeChecks, clearing: float, by_rule: float | None) -> Iterator[Fault]:
    announced = book.announced
    if announced.held:
        due = None
    elif scheme.auction:
        due = None if book.reserve is None else max(book.reserve, clearing)
    else:
        due = by_rule if announced.policy == "rule" else _policys_price(book, clearing)
    if due is not None and not near(announced.price, due):
        policy = announced.price_rule or "the policy"
        yield Fault("price-policy", f"the price is {announced.price:.12g}, but {policy} gives {due:.12g} for this book")
    elif rejection := check_policy(scheme, announced, previous_price=None):
        yield Fault(*rejection)


def _policys_price(book: ReportedBook, clearing: float) -> float:
    """Where several prices earn the most, the relay may have taken any of them."""
    announced, buyers = book.announced, book.buyers
    if announced.policy == "fixed":
        return announced.policy_value
    if announced.policy == "clearing":
        return max(clearing, announced.cost)
    multiple = announced.policy_value if announced.policy == "multiple" else 1.0
    if not multiple:
        return 0.0
    if not book.is_exact:
        better = better_price(buyers, announced.budget, announced.cost, min(MAX_AMOUNT, announced.price / multiple))
        return announced.price if better is None else multiple * better
    if is_optimal(buyers, announced.budget, clearing, announced.price / multiple):
        return announced.price
    return multiple * optimal_price(buyers, announced.budget, clearing)


def check_totals(book: ReportedBook) -> Iterator[Fault]:
    allocated, budget = book.announced.allocated, book.announced.budget
    granted = fsum(line.grant for line in book.lines)
    if not (at_most(granted, budget) and near(granted, allocated)):
        yield Fault("totals", f"the grants sum to {granted:.12g}, announced as {allocated:.12g}, of {budget:.12g}")
