"""Walks a ledger's rounds in order, and checks each by what the ledger alone holds."""

from collections.abc import Iterator
from hashlib import sha256
from math import fsum

from protocol import codec, commitment
from protocol.limits import MAX_AMOUNT, REMEMBERED_PRICES, in_range
from protocol.messages import Bid, Price, Report
from relay_node.ledger import version3
from relay_node.ledger.reader import CorruptRound, LedgerReader, Sealed, announced
from relay_node.ledger.version1 import FIRST_SEAL, SEAL_PREFIX
from relay_node.records import Entry, Round
from relaymarket.results.audit.charges import ChargeAudit
from relaymarket.results.audit.checked_round import PAGE_ENTRIES, PAGE_ROUNDS, CheckedRound
from relaymarket.results.audit.finding import Finding
from relaymarket.results.audit.rules import AuditorsRules
from relaymarket.results.audit.trusted_keys import TrustedKeys
from user_node.checks.tolerance import near


class RoundAudit:
    def __init__(self, ledger: LedgerReader, keys: TrustedKeys | None, rules: AuditorsRules) -> None:
        self._ledger, self._keys, self._rules = ledger, keys, rules
        self.charges = ChargeAudit()
        self.last = ledger.last_number()
        self._starts = dict(ledger.starts())  # Read after `last`, since a running relay may restart in between.
        self._expected = 1
        # Both are of the round before, and None if that is missing or cannot be read.
        self._previous_seal: bytes | None = FIRST_SEAL
        self._previous_price: Price | None = None
        self._price_hashes: dict[tuple[int, int], bytes] = {}  # of an open book's latest rounds, by restart and round

    def check_tables(self) -> Iterator[Finding]:
        if list(self._starts) != list(range(len(self._starts))) or len(set(self._starts.values())) != 1:
            yield Finding(None, None, "ledger-edited", "its list of restarts has a gap or mixes two runs")
        for number in self._ledger.orphaned_numbers():
            yield Finding(number, None, "round-removed", "the ledger has its users, but not the round")

    def pages(self) -> Iterator[list[CheckedRound]]:
        page, entries = [], 0
        for number in self._ledger.numbers(-(2**63), self.last):
            page.append(checked := self.check(number))
            entries += len(checked.record.users) if checked.record else 0
            if len(page) == PAGE_ROUNDS or entries >= PAGE_ENTRIES:
                yield page
                page, entries = [], 0
        if page:
            yield page

    def check(self, number: int) -> CheckedRound:
        checked = CheckedRound(number)
        if number > self._expected:
            reason = f"the ledger goes from round {self._expected - 1} to round {number}"
            checked.findings.append(Finding(self._expected, None, "round-removed", reason))
        if number != self._expected:
            self._previous_seal = self._previous_price = None
        self._expected = max(1, number + 1)
        try:
            if (sealed := self._ledger.read(number)) is None:
                raise CorruptRound(f"round {number} is not in {self._ledger.path}.")
            checked.record = sealed.record
            checked.price = price = announced(sealed.record)
        except CorruptRound as error:
            checked.add("ledger-edited", str(error))
            self._previous_seal = self._previous_price = None
            return checked

        record, previous = sealed.record, self._previous_price
        is_possible = all(map(_is_possible, record.users))
        self._check_record(checked, sealed, price, is_possible)
        self._check_relays_signatures(checked, sealed)
        self._check_book(checked, record, price)
        if is_possible:
            checked.findings += self._rules.check_book(record.users, price, previous, follows=bool(self._previous_seal))
        self._rules.check_terms(checked, price, previous)
        if price.open_book:
            self._remember_price(record)
        self._previous_seal, self._previous_price = sealed.seal, price
        return checked

    def _check_record(self, checked: CheckedRound, sealed: Sealed, price: Price, is_possible: bool) -> None:
        record = sealed.record
        stamp = self._starts.get(record.restart), record.restart, record.round
        copied = stamp, record.budget, record.price, record.clearing_price, record.k
        if sealed.seal != version3.seal(record, price.previous_seal):
            checked.add("ledger-edited", "the round has changed since it was sealed")
        elif self._previous_seal not in (None, price.previous_seal):
            checked.add("ledger-edited", "the round was not sealed after the one now before it")
        elif copied != (price.stamp, price.budget, price.price, price.clearing_price, price.k):
            checked.add("ledger-edited", "the round's run or figures are not those of its PRICE")
        elif not is_possible:
            checked.add("ledger-edited", "the round holds a value that no message can carry")
        elif not (
            near(record.sold, fsum(entry.transmit for entry in record.users))
            and near(record.revenue, fsum(entry.charged for entry in record.users))
        ):
            checked.add("totals", "sold and revenue are not the sums of what was accepted")

    def _check_relays_signatures(self, checked: CheckedRound, sealed: Sealed) -> None:
        record = sealed.record
        if self._keys:
            checked.expect_signature(
                data=codec.SIGNED_PREFIX + record.announcement,
                signature=record.signature,
                keys=self._keys.relay,
                rule="signature",
                reason="the PRICE does not bear the trusted relay key's signature",
            )
            checked.expect_signature(
                data=SEAL_PREFIX + sealed.seal,
                signature=sealed.signature,
                keys=self._keys.relay,
                rule="ledger-edited",
                reason="the round's seal does not bear the relay's signature",
            )
        elif sealed.signature and not record.signature:
            checked.add("ledger-edited", "a round without keys has a signature on its seal")

    def _check_book(self, checked: CheckedRound, record: Round, price: Price) -> None:
        leaves = [commitment.leaf(entry.report, entry.grant, entry.payment) for entry in record.users]
        root, _ = commitment.commit(leaves)
        if (root, len(leaves)) != (price.commitment, price.size):
            checked.add("commitment", "the book in the ledger is not the one that PRICE committed to")
        for entry in record.users:
            report = _report_of(entry, price)
            if report is None:
                checked.add("altered-report", "the name, a, b or round is not the report's", entry.name)
                continue
            self.charges.check(checked, entry, report)
            if (
                isinstance(report, Report)
                and self._price_hashes.get((report.restart, report.last_round), report.last_price) != report.last_price
            ):
                reason = f"the user's report names another PRICE for round {report.last_round} than the ledger's"
                checked.add("split-view", reason, entry.name)
            if self._keys and entry.name not in self._keys.users:
                checked.add("phantom-user", "this user is in the book, but has no trusted key", entry.name)
            elif self._keys:
                checked.expect_signature(
                    data=codec.SIGNED_PREFIX + entry.report,
                    signature=entry.signature,
                    keys=self._keys.users[entry.name],
                    rule="altered-report",
                    reason="the report does not bear its user's signature",
                    user=entry.name,
                )

    def _remember_price(self, record: Round) -> None:
        self._price_hashes[record.restart, record.round] = sha256(record.announcement).digest()
        if len(self._price_hashes) > REMEMBERED_PRICES:
            del self._price_hashes[next(iter(self._price_hashes))]


def _is_possible(entry: Entry) -> bool:
    are_amounts = 0 <= entry.grant <= MAX_AMOUNT and 0 <= entry.payment <= MAX_AMOUNT
    return are_amounts and in_range(entry.a) and in_range(entry.b)


def _report_of(entry: Entry, price: Price) -> Report | Bid | None:
    """The entry's REPORT or BID, unless that is malformed or says something else than the entry."""
    try:
        report, *_ = codec.decode(entry.report, codec.FROM_USER)
    except codec.Malformed:
        return None
    stated = price.stamp, entry.name, entry.a, entry.b
    if price.negotiate:
        return report if isinstance(report, Bid) and (report.stamp, report.name, 0, 0) == stated else None
    return report if isinstance(report, Report) and (report.stamp, report.name, report.a, report.b) == stated else None
