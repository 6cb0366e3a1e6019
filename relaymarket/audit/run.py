"""The audit of a whole run's folder."""

from collections.abc import Iterator
from pathlib import Path

from relay_node.ledger.reader import LedgerReader
from relaymarket.audit.finding import Finding
from relaymarket.audit.receipts import ReceiptAudit
from relaymarket.audit.rounds import RoundAudit
from relaymarket.audit.trusted_keys import TrustedKeys
from relaymarket.runs.folder import RunFolder


class Audit:
    """Iterate over `findings()`; after that the counts are final, and `notes` says what the result rests on."""

    def __init__(self, folder: RunFolder, keys: Path | None = None) -> None:
        self._folder, self._given_keys = folder, keys
        self.rounds = self.receipts = 0
        self.notes: list[str] = []

    def findings(self) -> Iterator[Finding]:
        with LedgerReader(self._folder.ledger) as ledger:
            ledger.check_whole()
            keys = self._choose_keys(ledger)
            rounds = RoundAudit(ledger, keys)
            yield from rounds.findings()
            receipts = ReceiptAudit(ledger, keys, set(rounds.starts.values()), rounds.last)
            files = sorted(path for path in self._folder.receipts.glob("[!.]*") if path.is_file())
            for path in files:
                yield from receipts.findings(path)
        self.rounds, self.receipts = rounds.rounds, receipts.receipts
        if receipts.of_other_runs and not receipts.receipts:
            yield Finding(None, None, "other-run", "every receipt in the folder is of another run than this ledger")
        elif receipts.of_other_runs:
            self.notes.append(f"Passed over {receipts.of_other_runs} receipts of other runs.")
        if not files:
            self.notes.append(
                f"There are no receipts in {self._folder.receipts}, so a split view, a false verdict "
                "and missing last rounds could not be checked."
            )
        elif (unsupported := rounds.accepted - receipts.supported) > 0:
            self.notes.append(
                f"No receipt bears out {unsupported} of the {rounds.accepted} grants recorded as accepted. "
                "A few are to be expected if the files were copied during the run."
            )

    def _choose_keys(self, ledger: LedgerReader) -> TrustedKeys | None:
        if self._given_keys:
            self.notes.append(f"Signatures were checked against the keys in {self._given_keys}.")
            return TrustedKeys(self._given_keys)
        if self._folder.keys.is_dir():
            self.notes.append(
                f"Signatures were checked against the run's own keys, in {self._folder.keys}. Whoever made the folder "
                "could have swapped those; give --keys to use keys that you trust."
            )
            return TrustedKeys(self._folder.keys)
        why = (
            "The run is signed, but its folder has no keys (give --keys)"
            if ledger.is_signed()
            else "The run had no keys"
        )
        self.notes.append(
            f"{why}. The arithmetic and the seals were checked, but signatures could not be: a phantom user, "
            "or a ledger rewritten as a whole, could pass."
        )
        return None
