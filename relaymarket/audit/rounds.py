"""Walks a ledger from its first round to its last, holding only one in memory."""

from collections.abc import Iterator
from math import fsum

from protocol import codec, commitment
from protocol.limits import in_range
from protocol.messages import Price, Report
from relay_node.ledger.reader import CorruptRound, LedgerReader, Sealed, announced
from relay_node.records import FIRST_SEAL, SEAL_PREFIX, Entry, Round
from relaymarket.audit.arithmetic import check_arithmetic
from relaymarket.audit.finding import Finding
from relaymarket.audit.trusted_keys import TrustedKeys
from user_node.checks import near


class RoundAudit:
    def __init__(self, ledger: LedgerReader, keys: TrustedKeys | None) -> None:
        self._ledger, self._keys = ledger, keys
        self.rounds = self.accepted = 0
        self.last = ledger.last_number()
        self.starts = dict(ledger.starts())  # Read after `last`, since a running relay may restart in between.

    def findings(self) -> Iterator[Finding]:
        if list(self.starts) != list(range(len(self.starts))) or len(set(self.starts.values())) != 1:
            yield Finding(None, None, "ledger-edited", "its list of restarts has a gap or mixes two runs")
        for number in self._ledger.orphaned_numbers():
            yield Finding(number, None, "round-removed", "the ledger has its users, but not the round")
        seal: bytes | None = FIRST_SEAL  # It is None after a round that cannot be read.
        previous, expected = None, 1
        for number in self._ledger.numbers(-(2**63), self.last):
            if number > expected:
                reason = f"the ledger goes from round {expected - 1} to round {number}"
                yield Finding(expected, None, "round-removed", reason)
            seal = seal if number == expected else None
            expected, self.rounds = max(1, number + 1), self.rounds + 1
            try:
                sealed = self._ledger.read(number)
                assert sealed
                price = announced(sealed.record)
            except CorruptRound as error:
                yield Finding(number, None, "ledger-edited", str(error))
                seal = previous = None
                continue
            yield from self._check_record(sealed, price, seal)
            yield from self._check_book(sealed.record, price)
            if all(map(_is_possible, sealed.record.users)):
                yield from check_arithmetic(sealed.record.users, price, previous, seal is not None)
            if seal and previous and previous.restart == price.restart and previous.terms != price.terms:
                yield Finding(number, None, "terms", f"they went from {previous.terms} to {price.terms} in mid-run")
            self.accepted += sum(entry.verdict == "accepted" for entry in sealed.record.users)
            seal, previous = sealed.seal, price

    def _check_record(self, sealed: Sealed, price: Price, previous_seal: bytes | None) -> Iterator[Finding]:
        record, number = sealed.record, sealed.record.round
        stamp = self.starts.get(record.restart), record.restart, number
        copied = stamp, record.budget, record.price, record.clearing_price, record.k
        if sealed.seal != record.seal(price.previous_seal):
            yield Finding(number, None, "ledger-edited", "the round has changed since it was sealed")
        elif previous_seal not in (None, price.previous_seal):
            yield Finding(number, None, "ledger-edited", "the round was not sealed after the one now before it")
        elif copied != (price.stamp, price.budget, price.price, price.clearing_price, price.k):
            yield Finding(number, None, "ledger-edited", "the round's run or figures are not those of its PRICE")
        elif not all(map(_is_possible, record.users)):
            yield Finding(number, None, "ledger-edited", "the round holds a value that no message can carry")
        elif not (
            near(record.sold, fsum(entry.transmit for entry in record.users))
            and near(record.revenue, fsum(entry.charged for entry in record.users))
        ):
            yield Finding(number, None, "totals", "sold and revenue are not the sums of what was accepted")
        if self._keys:
            if not codec.verify(record.announcement, record.signature, self._keys.relay):
                yield Finding(number, None, "signature", "the PRICE does not bear the trusted relay key's signature")
            elif not self._keys.relay.verify(SEAL_PREFIX + sealed.seal, sealed.signature):
                yield Finding(number, None, "ledger-edited", "the round's seal does not bear the relay's signature")
        elif sealed.signature and not record.signature:
            yield Finding(number, None, "ledger-edited", "a round without keys has a signature on its seal")

    def _check_book(self, record: Round, price: Price) -> Iterator[Finding]:
        number = record.round
        root, _ = commitment.commit([commitment.leaf(e.report, e.grant, e.payment) for e in record.users])
        if (root, len(record.users)) != (price.commitment, price.size):
            yield Finding(number, None, "commitment", "the book in the ledger is not the one that PRICE committed to")
        for entry in record.users:
            if not _is_own_report(entry, price):
                yield Finding(number, entry.name, "altered-report", "the name, a, b or round is not the report's")
            elif self._keys and entry.name not in self._keys.users:
                yield Finding(number, entry.name, "phantom-user", "this user is in the book, but has no trusted key")
            elif self._keys and not self._keys.signed_by_user(entry.name, entry.report, entry.signature):
                yield Finding(number, entry.name, "altered-report", "the report does not bear its user's signature")


def _is_possible(entry: Entry) -> bool:
    return in_range(entry.a) and in_range(entry.b) and all(0 <= x <= 1e100 for x in (entry.grant, entry.payment))


def _is_own_report(entry: Entry, price: Price) -> bool:
    try:
        report, *_ = codec.decode(entry.report, codec.FROM_USER)
    except codec.Malformed:
        return False
    stated = price.stamp, entry.name, entry.a, entry.b
    return isinstance(report, Report) and (report.stamp, report.name, report.a, report.b) == stated
