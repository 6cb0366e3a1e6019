"""A user's checks on the whole book: docs/extensions.md, section 17."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from math import fsum
from typing import NamedTuple

from protocol import codec, commitment
from protocol.keys import PublicKey
from protocol.messages import BookEntry, Price, Report
from user_node import whole_market
from user_node.checks import TOLERANCE, Rejection, check_policy, near


class Expected(NamedTuple):
    """What the rules that a user was given make of a book. Each is None where it was not given the rule."""

    price: float | None = None
    grants: Sequence[float] | None = None
    payments: Sequence[float] | None = None


GivenRules = Callable[[Price, whole_market.Book], Expected]


class _Findings(NamedTuple):
    reports: list[Report]
    of_reports: Rejection | None
    of_arithmetic: Rejection | None


class BookChecker:
    """Users that share a process share a checker, which works on each book once."""

    def __init__(self, key_of: Callable[[str], PublicKey | None] | None, given_rules: GivenRules | None) -> None:
        """`key_of` gives a user's public key, in a market with keys."""
        self._key_of = key_of
        self._given_rules = given_rules
        self._examine = lru_cache(maxsize=2)(self._examine_anew)

    def check(self, price: Price, entries: Sequence[BookEntry], seen: Mapping[int, bytes]) -> Rejection | None:
        """`seen` has the hash of the PRICE that this user saw in each of the rounds before."""
        found = self._examine(price, tuple(entries))
        return found.of_reports or _check_views(found.reports, seen) or found.of_arithmetic

    def _examine_anew(self, price: Price, entries: tuple[BookEntry, ...]) -> _Findings:
        reports = _read_reports(price, entries)
        if isinstance(reports, Rejection):
            return _Findings([], reports, None)
        if phantom := self._check_signatures(reports, entries):
            return _Findings(reports, phantom, None)
        # A researcher's rule gets the reports in the order of their names.
        by_name = sorted(zip(reports, entries, strict=True), key=lambda pair: pair[0].name)
        book = [(report.a, report.b) for report, _ in by_name]
        expected = self._given_rules(price, book) if self._given_rules else Expected()
        wrong = _check_prices(price, book, expected) or _check_allocation(price, book, by_name, expected)
        return _Findings(reports, None, wrong)

    def _check_signatures(self, reports: list[Report], entries: Sequence[BookEntry]) -> Rejection | None:
        if self._key_of is None:
            return None
        for report, entry in zip(reports, entries, strict=True):
            key = self._key_of(report.name)
            if key is None:
                reason = f"the book holds a report of '{report.name}', whose .pub is not in our folder of keys"
                return Rejection("phantom-user", reason)
            if not codec.verify(entry.report, entry.signature, key):
                return Rejection("phantom-user", f"the report of '{report.name}' does not bear that user's signature")
        return None


def _read_reports(price: Price, entries: Sequence[BookEntry]) -> list[Report] | Rejection:
    root, _ = commitment.commit([commitment.leaf(entry.report, entry.grant, entry.payment) for entry in entries])
    if root != price.commitment:
        return Rejection("book", "the entries are not those that the price commits to")
    reports: dict[str, Report] = {}
    for index, entry in enumerate(entries):
        try:
            report, _, _ = codec.decode(entry.report, codec.FROM_USER)
        except codec.Malformed:
            report = None
        if not isinstance(report, Report) or report.stamp != price.stamp:
            return Rejection("book", f"entry {index} is no report of this round")
        if report.name in reports:
            return Rejection("book", f"'{report.name}' is in the book twice")
        reports[report.name] = report
    return list(reports.values())


def _check_views(reports: list[Report], seen: Mapping[int, bytes]) -> Rejection | None:
    for report in reports:
        if seen.get(report.last_round, report.last_price) != report.last_price:
            return Rejection("split-view", f"'{report.name}' saw another price message in round {report.last_round}")
    return None


def _check_prices(announced: Price, book: whole_market.Book, expected: Expected) -> Rejection | None:
    price, budget = announced.price, announced.budget
    clearing = whole_market.clearing_price(book, budget)
    if not near(announced.clearing_price, clearing):
        reason = f"the book clears at {clearing:.12g}, and not at {announced.clearing_price:.12g}"
        return Rejection("clearing-price", reason)
    if (rejection := check_policy(announced, None)) or announced.held:
        return rejection
    if expected.price is not None and not near(price, expected.price):
        reason = f"the price is {price:.12g}, but {announced.price_rule} gives {expected.price:.12g}"
        return Rejection("price-policy", reason)
    # With the right clearing price, `check_policy` has settled every policy but these two.
    multiple = {"optimal": 1.0, "multiple": announced.policy_value}.get(announced.policy)
    if multiple is None or announced.scheme == "vcg":
        return None
    due = multiple * whole_market.optimal_price(book, budget, clearing)
    if near(price, due) or (multiple and whole_market.is_optimal(book, budget, clearing, price / multiple)):
        return None
    return Rejection("price-policy", f"the price is {price:.12g}, but the policy gives {due:.12g} for this book")


def _check_allocation(
    announced: Price, book: whole_market.Book, users: list[tuple[Report, BookEntry]], expected: Expected
) -> Rejection | None:
    granted = fsum(entry.grant for _, entry in users)
    if not near(granted, announced.allocated):
        return Rejection("allocation", f"the grants sum to {granted:.12g}, not to {announced.allocated:.12g}")
    grants, payments = expected.grants, expected.payments
    if announced.scheme == "ksbs":
        k, grants = whole_market.ksbs(book, announced.budget, announced.price)
        payments = [announced.price * entry.grant for _, entry in users]
        if abs(k - announced.k) > TOLERANCE:
            return Rejection("allocation", f"k is {announced.k:.12g}, but the book gives {k:.12g}")
    if grants is None or payments is None:
        return None
    slack = TOLERANCE * announced.budget
    for (report, entry), grant, payment in zip(users, grants, payments, strict=True):
        if abs(entry.grant - grant) > slack:
            return Rejection("allocation", f"'{report.name}' is granted {entry.grant:.12g}, and is due {grant:.12g}")
        is_close = announced.scheme != "ksbs" and abs(entry.payment - payment) <= slack * announced.price
        if not (near(entry.payment, payment) or is_close):
            return Rejection("allocation", f"'{report.name}' pays {entry.payment:.12g}, and owes {payment:.12g}")
    return None
