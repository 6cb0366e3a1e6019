"""Checks that each charge in a ledger has its proof: the secret that only the user's acceptance reveals."""

from hashlib import sha256

from protocol.messages import Bid, Report
from protocol.text import counted
from relay_node.records import Entry
from relaymarket.results.audit.checked_round import CheckedRound
from relaymarket.results.audit.round_sets import UserRounds


class ChargeAudit:
    def __init__(self) -> None:
        self.charges = 0
        self.unproven = UserRounds()  # charges on a report that has no secret's hash

    def check(self, checked: CheckedRound, entry: Entry, report: Report | Bid) -> None:
        is_charge = entry.verdict == "accepted"
        is_proven = sha256(entry.secret).digest() == report.secret_hash
        self.charges += is_charge
        if is_charge and report.secret_hash and not is_proven:
            reason = "the ledger says accepted, but lacks the secret that the user's acceptance would have revealed"
            checked.add("false-verdict", reason, entry.name)
        elif is_proven and not is_charge:
            reason = f"the secret shows an acceptance, but the ledger says {entry.verdict}"
            checked.add("false-verdict", reason, entry.name)
        elif entry.secret and not is_proven:
            checked.add("ledger-edited", "the entry holds a secret that is not its report's", entry.name)
        elif is_charge and not is_proven:
            self.unproven.of[entry.name].add(checked.number)

    def notes(self) -> list[str]:
        if not self.unproven.total():
            return []
        return [
            f"The ledger has no proof of the user's acceptance for {self.unproven.total()} of "
            f"{counted(self.charges, 'charge')}, since one side did not speak provable-charges: "
            f"{self.unproven.describe()}. Only receipts can show a false verdict there."
        ]
