"""A run over time. The ledger is read once, and memory does not grow with the number of rounds."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from math import ceil
from typing import NamedTuple

import numpy as np

from protocol.limits import in_range
from relay_game.market import Floats
from relay_node.ledger.reader import CorruptRound, LedgerReader
from relay_node.records import Entry, Round
from relaymarket.report.detail import RoundChooser
from relaymarket.runs import statements
from relaymarket.runs.rows import Row

MOST_BINS = 250  # Each bin is then a few pixels wide.
MOST_REJECTIONS = 20
VERDICTS = "accepted", "rejected", "silent"
STATES = *VERDICTS, "absent"
RECORDED = "price", "clearing_price", "k", "revenue", "budget", "sold"
MEASURES = *RECORDED, "offered", "largest_grant", "mean_grant"  # The last two ignore grants of 0.


class Range(NamedTuple):
    """A measure in each bin; NaN where the bin has no round."""

    low: Floats
    mean: Floats
    high: Floats


def read_round(ledger: LedgerReader, number: int) -> Round | None:
    """The round, unless it is missing or has been edited into something that cannot be drawn."""
    try:
        sealed = ledger.read(number)
    except CorruptRound:
        return None
    if sealed is None:
        return None
    record = sealed.record
    amounts = [record.price, record.clearing_price, record.sold, record.revenue]
    for entry in record.users:
        if not (in_range(entry.a) and in_range(entry.b)):
            return None
        amounts += entry.ideal, entry.grant, entry.payment
    is_possible = min(amounts) >= 0 and max(amounts) <= 1e100 and 0 <= record.k <= 1
    return record if is_possible and record.budget and in_range(record.budget) else None


class History:
    """`known` names users who belong to the run even if no round has them. Every round read is offered to `chooser`."""

    def __init__(self, ledger: LedgerReader, known: Iterable[str], chooser: RoundChooser) -> None:
        self.last = max(0, ledger.last_number())
        self.width = max(1, ceil(self.last / MOST_BINS))  # rounds in a bin
        self.bins = bins = -(-self.last // self.width)
        self.edges = np.minimum(np.arange(bins + 1.0) * self.width, self.last) + 0.5
        self.unreadable = 0
        self.rejections: list[tuple[int, Entry]] = []
        self._rounds = np.zeros(bins)
        self._low, self._sum, self._high = (np.full((bins, len(MEASURES)), start) for start in (np.inf, 0.0, -np.inf))
        # For each user: a row of bins for each verdict's count, then one for the power that it was sent.
        self._users: dict[str, array[float]] = defaultdict(lambda: array("d", bytes(8 * bins * (len(VERDICTS) + 1))))
        self._names = set(known)
        booked = {row["name"]: row for row in statements.totals(self._read(ledger, chooser))}

        self.rounds = int(self._rounds.sum())
        nothing: Row = dict.fromkeys(statements.TOTAL_COLUMNS, 0)
        totals = (booked.get(name, {**nothing, "name": name}) for name in sorted(self._names | booked.keys()))
        self.totals = [{**row, "absent": self.rounds - row["rounds"]} for row in totals]
        self.counts = Counter({state: sum(row[state] for row in self.totals) for state in STATES})

    def _read(self, ledger: LedgerReader, chooser: RoundChooser) -> Iterator[Round]:
        for number in ledger.numbers(last=self.last):
            if record := read_round(ledger, number):
                self._add(record)
                chooser.consider(record)
                yield record
            else:
                self.unreadable += 1

    def _add(self, record: Round) -> None:
        place = (record.round - 1) // self.width
        self._names.update(record.absent)
        for entry in record.users:
            cells = self._users[entry.name]
            cells[VERDICTS.index(entry.verdict) * self.bins + place] += 1
            cells[len(VERDICTS) * self.bins + place] += entry.transmit
            if entry.verdict == "rejected" and len(self.rejections) < MOST_REJECTIONS:
                self.rejections.append((record.round, entry))
        grants = [entry.grant for entry in record.users if entry.grant] or [0.0]
        offers = sum(grants), max(grants), sum(grants) / len(grants)
        values = np.array([*(getattr(record, measure) for measure in RECORDED), *offers])
        self._rounds[place] += 1
        self._sum[place] += values
        np.minimum(self._low[place], values, out=self._low[place])
        np.maximum(self._high[place], values, out=self._high[place])

    def total(self, measure: str) -> float:
        return float(self._sum[:, MEASURES.index(measure)].sum())

    def range_of(self, measure: str) -> Range:
        low, summed, high = (table[:, MEASURES.index(measure)] for table in (self._low, self._sum, self._high))
        return Range(np.where(self._rounds, low, np.nan), self.per_round(summed), np.where(self._rounds, high, np.nan))

    def per_round(self, summed: Floats) -> Floats:
        return summed / np.where(self._rounds, self._rounds, np.nan)

    def power(self, names: list[str]) -> Floats:
        """The mean power sent to these users together, in each bin."""
        return self.per_round(self._together(names)[-1])

    def states(self, names: list[str]) -> dict[str, Floats]:
        """How often these users were in each state, in each bin. Whoever is not in a round's book is absent."""
        verdicts = self._together(names)[:-1]
        return dict(zip(STATES, [*verdicts, len(names) * self._rounds - verdicts.sum(axis=0)], strict=True))

    def _together(self, names: list[str]) -> Floats:
        rows = np.zeros((len(VERDICTS) + 1, self.bins))
        for name in names:
            rows += np.reshape(self._users[name], rows.shape)
        return rows

    def by_problems(self) -> list[Row]:
        """The totals by rejections, then silences, then absences, then power bought."""
        return sorted(self.totals, key=lambda row: (-row["rejected"], -row["silent"], -row["absent"], -row["grant"]))
