"""The audit of a run's folder: what it reads, whose keys it trusts, and what it says of its own limits."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Protocol

from protocol.errors import BadInput
from protocol.text import counted
from relay_node.ledger.reader import LedgerReader
from relaymarket.results.audit.checked_round import CheckedRound
from relaymarket.results.audit.deliveries import DeliveryAudit
from relaymarket.results.audit.finding import Finding
from relaymarket.results.audit.receipt_reader import ReceiptReader
from relaymarket.results.audit.receipts import ReceiptAudit
from relaymarket.results.audit.receipts_alone import ReceiptsAlone
from relaymarket.results.audit.round_sets import UserRounds
from relaymarket.results.audit.rounds import RoundAudit
from relaymarket.results.audit.rules import AuditorsRules
from relaymarket.results.audit.signatures import with_signatures_verified
from relaymarket.results.audit.trusted_keys import TrustedKeys
from relaymarket.results.folder import RunFolder

RECEIPTS_TAIL = 32_768  # bytes, which hold a user's last twenty rounds or so


class Onlooker(Protocol):
    """Follows the audit's one pass over a run, as a report or a progress bar does."""

    def begin(self, last_round: int, users: set[str]) -> None:
        """A run begins; only receipts without a ledger can hold several. The `users` are those with receipts."""

    def see(self, checked: CheckedRound) -> None: ...


class Audit:
    """Iterate over `findings()`; after that the counts are final, and `notes` says what the result rests on."""

    def __init__(
        self,
        folder: RunFolder,
        keys: Path | None = None,
        price: str | None = None,
        scheme: str | None = None,
        utility: str | None = None,
        relaying: str | None = None,
    ) -> None:
        self._folder, self._given_keys = folder, keys
        self._keys = TrustedKeys(keys) if keys else None
        self.rules = AuditorsRules(price, scheme, utility, relaying)
        self.deliveries = DeliveryAudit()
        self.rounds = self.receipts = 0
        self.notes: list[str] = []
        self.unsupported = UserRounds()  # charges that no receipt bears out
        self.unproven = UserRounds()  # charges whose acceptance the ledger cannot prove

    def findings(self, *onlookers: Onlooker) -> Iterator[Finding]:
        if not self._keys and self._folder.keys.is_dir():
            self._keys = TrustedKeys(self._folder.keys)
        if self._folder.has_ledger():
            with LedgerReader(self._folder.ledger) as ledger:
                yield from self._with_ledger(ledger, onlookers)
        else:
            yield from self._without_ledger(onlookers)
        self.notes += self.rules.notes() + self.deliveries.notes()

    @property
    def unchecked(self) -> list[str]:
        """What a pass says nothing about, in few words. The notes say more."""
        gaps = []
        if not self._keys:
            gaps.append("who signed or whether every user is real (no keys)")
        if not self._folder.has_ledger():
            gaps.append("the whole book (no ledger)")
        elif self.rounds and not self.receipts:
            gaps.append("what the users were told (no receipts)")
        elif charges := self.unsupported.total():
            gaps.append(f"{counted(charges, 'charge', ',')} (receipts are missing)")
        if self.rules.left_unchecked:
            gaps.append("a researcher's own rule (not named)")
        return gaps

    def as_row(self) -> dict[str, Any]:
        return {
            "rounds": self.rounds,
            "receipts": self.receipts,
            "unsupported": self.unsupported.as_row(),
            "unproven": self.unproven.as_row(),
            "not_carried": self.deliveries.not_carried.as_row(),
            "notes": self.notes,
        }

    def _with_ledger(self, ledger: LedgerReader, onlookers: Iterable[Onlooker]) -> Iterator[Finding]:
        ledger.check_whole()
        self.notes.append(self._describe_keys(ledger.is_signed()))
        readers = [ReceiptReader(path) for path in self._folder.receipt_files()]
        rounds = RoundAudit(ledger, self._keys, self.rules)
        receipts = ReceiptAudit(ledger, self._keys, readers)
        for onlooker in onlookers:
            onlooker.begin(rounds.last, {reader.owner for reader in readers if reader.owner})
        yield from rounds.check_tables()
        yield from self._walk(map(receipts.check, rounds.pages()), onlookers)
        yield from receipts.finish()

        self.receipts, self.unsupported = receipts.receipts, receipts.unsupported
        self.unproven = rounds.charges.unproven
        self.notes += rounds.charges.notes() + receipts.notes()
        if not readers:
            self.notes.append(
                f"There are no receipts in {self._folder.receipts}, so a split view, what the users were told, "
                "and missing last rounds could not be checked."
            )

    def _without_ledger(self, onlookers: Iterable[Onlooker]) -> Iterator[Finding]:
        alone = ReceiptsAlone(self._folder.receipt_files(), self._keys, self.rules)
        if not alone.last_rounds:
            raise BadInput(
                f"there is nothing to audit: no {self._folder.ledger}, and no receipt that can be read. "
                + " ".join(alone.damage())
            )
        self.notes.append(self._describe_keys(alone.is_signed))
        for run, last in alone.last_rounds.items():
            for onlooker in onlookers:
                onlooker.begin(last, alone.owners)
            yield from self._walk(alone.pages(run), onlookers)
        self.receipts = alone.receipts
        self.notes += alone.notes()
        for other in sorted(self._folder.path.glob("*.sqlite")):
            self.notes.append(f"If {other} is this run's ledger, name that file to audit it too.")

    def _walk(self, pages: Iterable[list[CheckedRound]], onlookers: Iterable[Onlooker]) -> Iterator[Finding]:
        for checked in with_signatures_verified(pages):
            self.rounds += 1
            self.deliveries.check(checked)
            for onlooker in onlookers:
                onlooker.see(checked)
            yield from checked.findings

    def _describe_keys(self, is_signed: bool) -> str:
        if self._given_keys:
            return f"Signatures were checked against the keys in {self._given_keys}."
        if self._keys:
            return (
                f"Signatures were checked against the run's own keys, in {self._folder.keys}. Whoever made the folder "
                "could have swapped those; give --keys to use keys that you trust."
            )
        why = "The run is signed, but its folder has no keys (give --keys)" if is_signed else "The run had no keys"
        return (
            f"{why}. The arithmetic was checked, but signatures could not be: a phantom user, "
            "or a record rewritten as a whole, could pass."
        )


def audit_round(
    folder: RunFolder, number: int, utility: str | None = None, relaying: str | None = None
) -> list[Finding]:
    """The findings on a recent round of a run that may still be going. Its cost does not grow with the run."""
    keys = TrustedKeys(folder.keys) if folder.keys.is_dir() else None
    readers = [ReceiptReader(path) for path in folder.receipt_files()]
    for reader in readers:
        reader.skip_to_last(RECEIPTS_TAIL)
    with LedgerReader(folder.ledger) as ledger:
        rounds = RoundAudit(ledger, keys, AuditorsRules(utility=utility, relaying=relaying))
        if number > 1:
            rounds.check(number - 1)  # The seal and a held price follow from it.
        page = ReceiptAudit(ledger, keys, readers).check([rounds.check(number)])
    [checked] = with_signatures_verified([page])
    DeliveryAudit().check(checked)
    return [finding for finding in checked.findings if finding.round == number]
