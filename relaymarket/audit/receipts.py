"""Holds each user's receipts against the ledger, one receipt at a time."""

from collections.abc import Iterator
from pathlib import Path

from protocol import codec
from protocol.messages import Settle, Stamp, Stamped
from relay_node.ledger.reader import CorruptRound, LedgerReader
from relay_node.records import Entry, Round
from relaymarket.audit.finding import Finding
from relaymarket.audit.trusted_keys import TrustedKeys
from user_node.receipts import Judged, read_owner, read_receipts


class ReceiptAudit:
    def __init__(self, ledger: LedgerReader, keys: TrustedKeys | None, runs: set[str], last: int) -> None:
        self._ledger, self._keys, self._runs, self._last = ledger, keys, runs, last
        self.receipts = self.of_other_runs = 0
        self.supported = 0  # grants that the ledger calls accepted, and a receipt does too

    def findings(self, path: Path) -> Iterator[Finding]:
        name = read_owner(path)
        unsettled: set[Stamp] = set()  # a round's at a time, unless settlements were lost
        for receipt in read_receipts(path):
            about = receipt.verdict if isinstance(receipt, Judged) else receipt
            if about.run not in self._runs:
                self.of_other_runs += 1
                continue
            self.receipts += 1
            try:
                sealed = self._ledger.read(about.round, name)
            except CorruptRound:
                continue  # The check of the rounds reports it.
            record = sealed.record if sealed else None
            if isinstance(receipt, Judged):
                unsettled.add(about.stamp)
                broken = self._against_verdict(receipt, record)
            else:
                broken = _against_settlement(receipt, record, about.stamp in unsettled)
                unsettled.discard(about.stamp)
            if broken:
                yield Finding(about.round, name, *broken)

    def _against_verdict(self, receipt: Judged, record: Round | None) -> tuple[str, str] | None:
        verdict = receipt.verdict
        if record is None or record.restart != verdict.restart:
            # The relay may have died before it committed this book. It cannot have skipped the round before.
            if record is None and verdict.round > 1 and verdict.round - 1 > self._ledger.last_number():
                return "round-removed", f"the user was priced in it, but the ledger ends at round {self._last}"
            if record and record.restart < verdict.restart:
                return "split-view", "the user was shown a new book for a round that was already committed"
            return None
        if receipt.announcement != record.announcement:
            if self._keys and not codec.verify(receipt.announcement, receipt.signature, self._keys.relay):
                return "signature", "the PRICE in the receipt is not the ledger's, and the relay did not sign it"
            return "split-view", "the relay showed this user one book for the round, and its ledger holds another"
        entry = _entry(verdict, record)
        if entry is None or entry.report != receipt.report:
            return "altered-report", "the report in the user's receipt is not in the book"
        if (entry.grant, entry.payment) != (receipt.grant.grant, receipt.grant.payment):
            return "commitment", f"the user was offered {receipt.grant.grant!r}, but the book has {entry.grant!r}"
        said = "accepted" if verdict.accepted else "rejected"
        if entry.verdict not in (said, "silent"):
            return "false-verdict", f"the user {said} its grant, but the ledger says {entry.verdict}"
        self.supported += entry.verdict == "accepted" and record.round <= self._last
        return None


def _entry(about: Stamped, record: Round) -> Entry | None:
    return record.users[0] if record.users and record.restart == about.restart else None


def _against_settlement(final: Settle, record: Round | None, was_judged: bool) -> tuple[str, str] | None:
    entry = _entry(final, record) if record else None
    if final.verdict in ("absent", "unknown"):
        if entry and entry.verdict == "accepted":
            return "settlement", f"the user was told {final.verdict}, but the ledger charges it {entry.payment!r}"
    elif record is None:
        return "round-removed", "the user holds its settlement, but the ledger lacks the round"
    elif entry is None:
        return "settlement", "the user holds a settlement, but is not in the ledger's round"
    elif entry.verdict != "silent" and not was_judged:
        return "false-verdict", f"the user gave no verdict, but the ledger says {entry.verdict}"
    else:
        kept = {"verdict": entry.verdict, "grant": entry.grant, "payment": entry.payment}
        for field, value in {**kept, "price": record.price, "k": record.k}.items():
            if (told := getattr(final, field)) != value:
                return "settlement", f"the user was told that its {field} is {told}, but the ledger has {value}"
    return None
