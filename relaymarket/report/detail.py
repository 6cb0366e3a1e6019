"""The round that a report shows in detail."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from protocol.errors import BadInput
from protocol.messages import Price
from relay_game import Policy
from relay_node.ledger.reader import CorruptRound, announced
from relay_node.records import Entry, Round
from relaymarket.runs.folder import RunFolder
from user_node.receipts import Judged, read_owner, read_receipts

MOST_CURVES = 18


class RoundChooser:
    """Keeps the most telling of the rounds that it is shown, and the earliest of equals."""

    def __init__(self, with_findings: set[int]) -> None:
        self._with_findings = with_findings
        self._best: tuple[float, ...] = ()
        self.record: Round | None = None
        self.why = ""

    def consider(self, record: Round) -> None:
        rank, why = self._judge(record)
        if rank > self._best:
            self._best, self.record, self.why = rank, record, why

    def _judge(self, record: Round) -> tuple[tuple[float, ...], str]:
        if record.round in self._with_findings:
            return (5,), "the audit found a broken rule in it"
        if any(entry.verdict == "rejected" for entry in record.users):
            return (4,), "it is the first in which a user rejected its grant"
        if record.k < 1:
            return (3, -record.k), "it has the run's lowest k: its buyers were furthest from their ideals"
        if buyers := sum(entry.ideal > 0 for entry in record.users):
            return (2, buyers, record.revenue), "no round has more buyers, and none with as many earned more"
        return (1, len(record.users)), "nobody buys in any round, and none has more users"


@dataclass
class Detail:
    record: Round
    announcement: Price | None  # None if it is garbled
    shown: list[tuple[Entry, float | None]]  # the users who get a curve of their own, with d where it is known

    @property
    def policy(self) -> Policy | None:
        return Policy(self.announcement.policy, self.announcement.policy_value) if self.announcement else None


def receipt_files(folder: RunFolder) -> dict[str, Path]:
    """By their owners' names. The audit speaks of those that cannot be read."""
    files = {}
    for path in sorted(filter(Path.is_file, folder.receipts.glob("[!.]*"))):
        with suppress(BadInput, OSError):
            files[read_owner(path)] = path
    return files


def detail_of(record: Round, receipts: dict[str, Path]) -> Detail:
    announcement = None
    with suppress(CorruptRound):
        announcement = announced(record)
    shown = [(entry, _direct_snr(entry, receipts.get(entry.name))) for entry in _select(record.users)]
    return Detail(record, announcement, shown)


def _select(entries: list[Entry]) -> list[Entry]:
    """Everyone who fits. Otherwise those who did not accept, then buyers evenly spaced by rank, then the rest."""
    ranked = sorted(entries, key=lambda entry: (-entry.ideal, -entry.b))
    declined = [entry for verdict in ("rejected", "silent") for entry in ranked if entry.verdict == verdict]
    del declined[MOST_CURVES // 2 :]
    taken = {entry.name for entry in declined}
    rest = [entry for entry in ranked if entry.name not in taken]
    room, buyers = MOST_CURVES - len(declined), sum(entry.ideal > 0 for entry in rest)
    if buyers > room:
        rest = [rest[place] for place in np.linspace(0, buyers - 1, room).astype(int)]
    return entries if len(entries) <= MOST_CURVES else declined + rest[:room]


def _direct_snr(entry: Entry, receipts: Path | None) -> float | None:
    """The user's d in this round, which it never tells the relay."""
    with suppress(BadInput, OSError):
        for receipt in read_receipts(receipts) if receipts else ():
            if isinstance(receipt, Judged) and receipt.report == entry.report:
                return receipt.d if 0 <= receipt.d <= 1e100 else None
    return None
