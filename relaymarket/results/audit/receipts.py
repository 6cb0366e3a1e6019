"""Holds the users' receipts against the ledger, a page of rounds at a time."""

from math import inf

from protocol.codec import SIGNED_PREFIX
from protocol.messages import Settle
from relay_node.ledger.reader import CorruptRound, LedgerReader
from relay_node.records import Entry, Round
from relaymarket.results.audit.checked_round import CheckedRound
from relaymarket.results.audit.finding import Finding
from relaymarket.results.audit.receipt_reader import ReceiptReader, damage_notes, subject, without_repeats
from relaymarket.results.audit.round_sets import UserRounds
from relaymarket.results.audit.signatures import forged
from relaymarket.results.audit.trusted_keys import TrustedKeys
from user_node.receipts import Receipt, SettleReceipt, VerdictReceipt

Broken = tuple[str, str] | None  # a rule and the reason


class ReceiptAudit:
    def __init__(self, ledger: LedgerReader, keys: TrustedKeys | None, readers: list[ReceiptReader]) -> None:
        self._ledger, self._keys, self._readers = ledger, keys, readers
        self._runs = {run for _, run in ledger.starts()}
        self.receipts = 0
        self._accepted = 0
        self._last_judged: dict[str, int] = {}
        # The ledger's verdicts, until a receipt of that verdict turns up.
        self._unconfirmed = {"accepted": UserRounds(), "rejected": UserRounds()}
        self._settled_unjudged: list[tuple[int, Entry]] = []

    @property
    def unsupported(self) -> UserRounds:
        """The charges for which the user has no receipt."""
        return self._unconfirmed["accepted"]

    def check(self, page: list[CheckedRound]) -> list[CheckedRound]:
        """Reads the receipts up to the page's last round. A finding about an earlier round joins that last one."""
        rounds = {checked.number: checked for checked in page if checked.record}
        entries = {}
        for number, checked in rounds.items():
            assert checked.record
            for entry in checked.record.users:
                entries[number, entry.name] = entry
                self._accepted += entry.verdict == "accepted"
                if entry.verdict != "silent":
                    self._unconfirmed[entry.verdict].of[entry.name].add(number)

        for name, receipt in without_repeats(self._readers, self._runs, last=page[-1].number):
            number = subject(receipt).round
            if number not in rounds:
                page[-1].findings += self._look_up(name, receipt)
                continue
            checked = rounds[number]
            if broken := self._compare(name, receipt, checked.record, entries.get((number, name))):
                checked.add(*broken, user=name)
            elif (
                isinstance(receipt, VerdictReceipt)
                and checked.record
                and checked.record.restart == receipt.verdict.restart
            ):
                checked.judged[name] = receipt
            if isinstance(receipt, SettleReceipt) and receipt.delivery:
                checked.deliveries[name] = receipt.delivery
        return page

    def finish(self) -> list[Finding]:
        """Checks the receipts of rounds after the ledger's last, and what only all receipts together can show."""
        findings = []
        for name, receipt in without_repeats(self._readers, self._runs, last=inf):
            findings += self._look_up(name, receipt)
        with_gaps = {reader.owner for reader in self._readers if reader.has_gaps}
        for number, entry in self._settled_unjudged:
            if entry.name not in with_gaps and number in self._unconfirmed[entry.verdict].of[entry.name]:
                reason = f"the user gave no verdict, but the ledger says {entry.verdict}"
                findings.append(Finding(number, entry.name, "false-verdict", reason))
        if self._of_other_runs() and not self.receipts:
            reason = "every receipt in the folder is of another run than this ledger"
            findings.append(Finding(None, None, "other-run", reason))
        return findings

    def notes(self) -> list[str]:
        notes = damage_notes(self._readers)
        if self._of_other_runs() and self.receipts:
            notes.append(f"Passed over {self._of_other_runs()} receipts of other runs.")
        if self._readers and self.unsupported.total():
            notes.append(self._describe_unsupported())
        return notes

    def _describe_unsupported(self) -> str:
        groups: dict[str, list[str]] = {"are missing": [], "end early": [], "have gaps": []}
        for name in self.unsupported.names():
            if name not in self._last_judged:
                groups["are missing"].append(name)
            elif self.unsupported.of[name].ranges[0].start > self._last_judged[name]:
                groups["end early"].append(name)
            else:
                groups["have gaps"].append(name)
        note = f"No receipt bears out {self.unsupported.total()} of the {self._accepted} grants recorded as accepted."
        for problem, names in groups.items():
            if names:
                note += f" Receipts {problem} for {self.unsupported.describe(names)}."
        return note

    def _of_other_runs(self) -> int:
        return sum(reader.of_other_runs for reader in self._readers)

    def _look_up(self, name: str, receipt: Receipt) -> list[Finding]:
        """For a receipt whose round is not at hand: it came late, or the ledger lacks the round."""
        number = subject(receipt).round
        try:
            sealed = self._ledger.read(number, name)
        except CorruptRound:
            self.receipts += 1
            return []  # The check of the rounds reports it.
        record = sealed.record if sealed else None
        broken = self._compare(name, receipt, record, record.users[0] if record and record.users else None)
        return [Finding(number, name, *broken)] if broken else []

    def _compare(self, name: str, receipt: Receipt, record: Round | None, entry: Entry | None) -> Broken:
        self.receipts += 1
        about = subject(receipt)
        if record and record.restart != about.restart:
            entry = None  # The receipt is about a book that a restart of the relay cut short.
        if isinstance(receipt, VerdictReceipt):
            self._last_judged[name] = max(about.round, self._last_judged.get(name, 0))
            if entry and entry.verdict != "silent":
                self._unconfirmed[entry.verdict].of[name].discard(about.round)
            return self._against_verdict(receipt, record, entry)
        broken = _against_settlement(receipt, record, entry)
        # With its secret, an acceptance needs no receipt to bear it out.
        is_bare_claim = entry and entry.verdict != "silent" and receipt.verdict == entry.verdict and not entry.secret
        if entry and is_bare_claim and about.round in self._unconfirmed[entry.verdict].of[name]:
            self._settled_unjudged.append((about.round, entry))  # Another of its files may still hold the verdict.
        return broken

    def _against_verdict(self, receipt: VerdictReceipt, record: Round | None, entry: Entry | None) -> Broken:
        verdict = receipt.verdict
        if record is None:
            # The relay may have died before it committed this book. It cannot have skipped the round before.
            last = self._ledger.last_number()
            if verdict.round > last + 1:
                return "round-removed", f"the user was priced in it, but the ledger ends at round {last}"
            return None
        if record.restart < verdict.restart:
            return "split-view", "the user was shown a new book for a round that was already committed"
        if record.restart > verdict.restart:
            return None
        if receipt.announcement != record.announcement:
            if self._keys and not self._signed_by_relay(receipt):
                return "signature", "the PRICE in the receipt is not the ledger's, and the relay did not sign it"
            return "split-view", "the relay showed this user one book for the round, and its ledger holds another"
        if receipt.signature != record.signature and not self._signed_by_relay(receipt):
            return "signature", "the PRICE in the receipt bears another signature than the ledger's"
        if entry is None or entry.report != receipt.report:
            return "altered-report", "the report in the user's receipt is not in the book"
        said = "accepted" if verdict.accepted else "rejected"
        if entry.verdict not in (said, "silent"):
            proof = ", and has the user's secret to show for it" if entry.secret else ""
            return "false-verdict", f"the user's receipt says {said}, but the ledger says {entry.verdict}{proof}"
        if entry.verdict == "rejected" and entry.rule != verdict.rule:
            return "false-verdict", f"the user rejected by '{verdict.rule}', but the ledger says '{entry.rule}'"
        if entry.verdict == "rejected" and entry.reason != verdict.reason:
            return "false-verdict", "the ledger gives another reason for the rejection than the user did"
        offered, kept = (receipt.grant.grant, receipt.grant.payment), (entry.grant, entry.payment)
        if offered != kept:
            return "commitment", f"the user was offered the grant and payment {offered}, but the book has {kept}"
        return None

    def _signed_by_relay(self, receipt: VerdictReceipt) -> bool:
        keys = self._keys.relay if self._keys else []
        return not forged([(SIGNED_PREFIX + receipt.announcement, receipt.signature, keys)])


def _against_settlement(final: Settle, record: Round | None, entry: Entry | None) -> Broken:
    if final.verdict in ("absent", "unknown"):
        if entry and entry.verdict == "accepted":
            return "settlement", f"the user was told {final.verdict}, but the ledger charges it {entry.payment!r}"
        return None
    if record is None:
        return "round-removed", "the user holds its settlement, but the ledger lacks the round"
    if entry is None:
        return "settlement", "the user holds a settlement, but is not in the ledger's round"
    for field, told, kept in (
        ("verdict", final.verdict, entry.verdict),
        ("grant", final.grant, entry.grant),
        ("payment", final.payment, entry.payment),
        ("price", final.price, record.price),
        ("k", final.k, record.k),
    ):
        if told != kept:
            return "settlement", f"the user was told that its {field} is {told}, but the ledger has {kept}"
    return None
