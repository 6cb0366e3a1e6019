"""A user's checks on the whole book: docs/extensions.md, section 17."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from protocol import codec, commitment
from protocol.keys import PublicKey
from protocol.messages import BookEntry, Price, Report
from user_node.checks.replay import Rules, replay
from user_node.checks.scheme import Fault, Line, Rejection
from user_node.checks.schemes import checks_by_name
from user_node.checks.valuation import PAPERS, Valuation

GivenRules = Callable[[Price, Sequence[Line]], Rules]


class _Findings(NamedTuple):
    reports: list[Report]
    of_reports: Rejection | None
    of_arithmetic: Rejection | None


class BookChecker:
    """Users that share a process share a checker, which works on each book once."""

    def __init__(
        self,
        keys_of: Callable[[str], Iterable[PublicKey]] | None,
        given_rules: GivenRules | None,
        valuation: Valuation = PAPERS,
    ) -> None:
        """`keys_of` gives the public keys that a user may sign with, in a market with keys."""
        self._keys_of = keys_of
        self._given_rules = given_rules
        self._valuation = valuation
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
        lines = [
            Line(report.name, self._valuation.buyer_of(report), entry.grant, entry.payment)
            for report, entry in zip(reports, entries, strict=True)
        ]
        rules = self._given_rules(price, lines) if self._given_rules else Rules(checks_by_name(price.scheme))
        return _Findings(reports, None, _first_rejection(replay(price, lines, rules)))

    def _check_signatures(self, reports: list[Report], entries: Sequence[BookEntry]) -> Rejection | None:
        if self._keys_of is None:
            return None
        for report, entry in zip(reports, entries, strict=True):
            if any(codec.verify(entry.report, entry.signature, key) for key in self._keys_of(report.name)):
                continue
            if not list(self._keys_of(report.name)):
                reason = f"the book holds a report of '{report.name}', whose .pub is not in our folder of keys"
                return Rejection("phantom-user", reason)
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


def _first_rejection(faults: Mapping[str, list[Fault]]) -> Rejection | None:
    for check, found in faults.items():
        for fault in found:
            return Rejection(check, f"for '{fault.user}', {fault.reason}" if fault.user else fault.reason)
    return None
