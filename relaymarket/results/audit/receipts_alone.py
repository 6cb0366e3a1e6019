"""Audits a run whose relay is someone else's, so that there are receipts but no ledger."""

from collections import defaultdict
from collections.abc import Iterator
from math import fsum
from pathlib import Path

import msgspec

from protocol import codec, commitment
from protocol.messages import Price, Stamp
from protocol.text import counted
from relay_node.records import Entry, Round
from relaymarket.results.audit.arithmetic import check_own_grant
from relaymarket.results.audit.checked_round import PAGE_ENTRIES, PAGE_ROUNDS, CheckedRound
from relaymarket.results.audit.receipt_reader import ReceiptReader, damage_notes, subject, without_repeats
from relaymarket.results.audit.rules import AuditorsRules
from relaymarket.results.audit.trusted_keys import TrustedKeys
from relaymarket.rules.replaying import checks_of
from user_node.checks.offer import check_policy
from user_node.checks.tolerance import at_most
from user_node.checks.valuation import Valuation
from user_node.receipts import SettleReceipt, VerdictReceipt

Book = dict[str, VerdictReceipt]  # the users' receipts of one stamp, by name


class ReceiptsAlone:
    """Pieces each round together from its users' receipts. Where they are the whole book, it is solved again."""

    def __init__(self, files: list[Path], keys: TrustedKeys | None, rules: AuditorsRules) -> None:
        self._files, self._keys, self._rules = files, keys, rules
        self.receipts = 0
        self.is_signed = False
        self.last_rounds: dict[str, int] = {}  # by run, in the order in which the receipts name them
        self._readers = [ReceiptReader(path) for path in files]
        self.owners = {reader.owner for reader in self._readers} - {""}
        for reader in self._readers:
            for receipt in reader.read():
                about = subject(receipt)
                self.last_rounds[about.run] = max(about.round, self.last_rounds.get(about.run, 0))
                self.is_signed |= isinstance(receipt, VerdictReceipt) and bool(receipt.signature)
        self._with_gaps = {reader.owner for reader in self._readers if reader.has_gaps}
        self._unsettled: dict[tuple[str, Stamp], VerdictReceipt] = {}
        self._previous: Price | None = None
        self._whole_books = self._part_books = 0

    def notes(self) -> list[str]:
        notes = [
            "There is no ledger, so the receipts were audited alone. That leaves unchecked: what the relay recorded "
            "and charged, its seals, rounds in which none of these users took part, and whether its users are real."
        ]
        if self._part_books:
            books = counted(self._part_books + self._whole_books, "book")
            notes.append(
                f"The receipts do not make up the whole book in {self._part_books} of {books}. There each grant was "
                "checked as its user does, but withheld power or a wrong price could pass."
            )
        if len(self.last_rounds) > 1:
            notes.append(f"The receipts are of {len(self.last_rounds)} runs, which were audited one after the other.")
        return notes + damage_notes(self._readers)

    def damage(self) -> list[str]:
        return [reader.damage for reader in self._readers if reader.damage]

    def pages(self, run: str) -> Iterator[list[CheckedRound]]:
        rounds_a_page = max(1, min(PAGE_ROUNDS, PAGE_ENTRIES // len(self._files)))
        readers = [ReceiptReader(path) for path in self._files]
        self._previous = None
        first: int | None = 0
        while first is not None:
            yield self._page(readers, run, range(first, first + rounds_a_page))
            first = min((reader.next_round for reader in readers if reader.next_round is not None), default=None)

    def _page(self, readers: list[ReceiptReader], run: str, numbers: range) -> list[CheckedRound]:
        books: dict[Stamp, Book] = defaultdict(dict)
        settlements: dict[tuple[str, Stamp], SettleReceipt] = {}
        for name, receipt in without_repeats(readers, {run}, last=numbers[-1]):
            self.receipts += 1
            stamp = subject(receipt).stamp
            if isinstance(receipt, VerdictReceipt):
                books[stamp][name] = self._unsettled[name, stamp] = receipt
            else:
                settlements[name, stamp] = receipt

        # A restart of the relay gives a round a second book. Both are checked, and the later one stands.
        page: dict[int, CheckedRound] = {}
        for stamp in sorted(books, key=lambda stamp: (stamp[2], stamp[1])):
            checked = page.setdefault(stamp[2], CheckedRound(stamp[2]))
            finals = {name: settlements[name, stamp] for name in books[stamp] if (name, stamp) in settlements}
            self._check_book(checked, books[stamp], finals)
        for (name, stamp), final in settlements.items():
            judged = self._unsettled.pop((name, stamp), None)
            # Without its verdict, a settlement from an earlier page is a repeat.
            is_known = judged or (final.round in numbers and name not in self._with_gaps)
            if is_known and (broken := _against_own_verdict(final, judged)):
                page.setdefault(final.round, CheckedRound(final.round)).add(*broken, user=name)
        return list(page.values())

    def _check_book(self, checked: CheckedRound, book: Book, finals: dict[str, SettleReceipt]) -> None:
        prices = self._check_prices(checked, book)
        if not prices:
            return
        price = next(iter(prices.values()))
        valuations = {name: self._rules.valuation(shown) for name, shown in prices.items()}
        entries = [
            _entry(name, book[name], prices[name], finals.get(name), valuations[name]) for name in sorted(prices)
        ]
        is_committed = True
        for entry in entries:
            if not _is_committed(book[entry.name], prices[entry.name]):
                is_committed = False
                checked.add("commitment", "the PRICE does not commit to the user's report and grant", entry.name)
        is_one_view = all(other == price for other in prices.values())
        if not is_one_view:
            checked.add("split-view", "its users were shown different books")

        # After a restart the round before may have had another book, which these users never saw.
        previous = self._previous
        if previous and previous.stamp != price.stamp._replace(round=price.round - 1):
            previous = None
        if is_one_view and is_committed and len(entries) == price.size:
            self._whole_books += 1
            follows = previous is not None or price.round == 1
            checked.findings += self._rules.check_book(entries, price, previous, follows)
        else:
            self._part_books += 1
            for entry in entries:
                shown = prices[entry.name]
                scheme = checks_of(shown.scheme)
                rejection = check_policy(scheme, shown, previous.price if previous else None)
                if valuation := valuations[entry.name]:
                    rejection = rejection or check_own_grant(scheme, shown, entry, valuation)
                if rejection:
                    checked.add(*rejection, user=entry.name)
            if is_one_view and not at_most(granted := fsum(entry.grant for entry in entries), price.allocated):
                checked.add("totals", f"these users were granted {granted:.12g}, of {price.allocated:.12g} in all")
        self._rules.check_terms(checked, price, self._previous)
        self._previous = price
        checked.deliveries = {name: final.delivery for name, final in finals.items() if final.delivery}
        checked.price, checked.record, checked.judged = price, _record(price, entries), book

    def _check_prices(self, checked: CheckedRound, book: Book) -> dict[str, Price]:
        """The PRICE that each user was shown."""
        prices, signed = {}, set()
        for name, receipt in book.items():
            try:
                price = msgspec.msgpack.decode(receipt.announcement, type=Price)
            except msgspec.DecodeError, UnicodeError, RecursionError:
                price = None
            if price is None or price.stamp != receipt.verdict.stamp:
                checked.add("signature", "the PRICE in the receipt is garbled, or is another round's", name)
                continue
            prices[name] = price
            if self._keys and (receipt.announcement, receipt.signature) not in signed:
                signed.add((receipt.announcement, receipt.signature))
                checked.expect_signature(
                    data=codec.SIGNED_PREFIX + receipt.announcement,
                    signature=receipt.signature,
                    keys=self._keys.relay,
                    rule="signature",
                    reason="the PRICE in the receipt does not bear the trusted relay key's signature",
                    user=name,
                )
        return prices


def _is_committed(receipt: VerdictReceipt, price: Price) -> bool:
    grant = receipt.grant
    leaf = commitment.leaf(receipt.report, grant.grant, grant.payment)
    return commitment.proves(leaf, grant.index, price.size, grant.proof, price.commitment)


def _against_own_verdict(final: SettleReceipt, judged: VerdictReceipt | None) -> tuple[str, str] | None:
    if final.verdict not in ("accepted", "rejected"):
        return None
    if judged is None:
        return "false-verdict", f"the user gave no verdict, but was settled as {final.verdict}"
    said = "accepted" if judged.verdict.accepted else "rejected"
    if final.verdict != said:
        return "false-verdict", f"the user {said} its grant, but was settled as {final.verdict}"
    offer = judged.grant
    if (final.grant, final.payment) != (offer.grant, offer.payment):
        return "settlement", (
            f"the user was offered {offer.grant!r} for {offer.payment!r}, "
            f"but was settled with {final.grant!r} for {final.payment!r}"
        )
    return None


def _entry(
    name: str, receipt: VerdictReceipt, price: Price, final: SettleReceipt | None, valuation: Valuation | None
) -> Entry:
    """What a ledger should hold. Until a settlement says otherwise, the user's own verdict stands."""
    report, verdict = receipt.reported, receipt.verdict
    entry = Entry(
        name=name,
        a=report.a,
        b=report.b,
        report=receipt.report,
        signature=b"",
        d=report.d,
        weight=report.weight,
        ideal=valuation.buyer_of(report).ideal(price.budget, price.price) if valuation else receipt.grant.grant,
        grant=receipt.grant.grant,
        payment=receipt.grant.payment,
        verdict="accepted" if verdict.accepted else "rejected",
        rule=verdict.rule,
        reason=verdict.reason,
    )
    if final and final.verdict not in ("accepted", "rejected"):
        entry.verdict = "silent"
    return entry


def _record(price: Price, entries: list[Entry]) -> Round:
    return Round(
        round=price.round,
        restart=price.restart,
        time=0.0,
        seconds=0.0,
        budget=price.budget,
        price=price.price,
        clearing_price=price.clearing_price,
        k=price.k,
        sold=fsum(entry.transmit for entry in entries),
        revenue=fsum(entry.charged for entry in entries),
        announcement=codec.encode(price),
        signature=b"",
        absent=[],
        users=entries,
    )
