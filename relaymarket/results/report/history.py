"""A run over time. Its rounds go into a bounded number of bins, so memory does not grow with them."""

from array import array
from collections import defaultdict
from math import ceil
from typing import NamedTuple

import numpy as np

from relay_game.market import Floats
from relay_node.records import Round

MOST_BINS = 250  # Each bin is then a few pixels wide.
VERDICTS = "accepted", "rejected", "silent"
STATES = *VERDICTS, "absent"
RECORDED = "price", "clearing_price", "k", "revenue", "budget", "sold", "time"
MEASURES = *RECORDED, "offered", "largest_grant", "mean_grant"  # The last two ignore grants of 0.


class Range(NamedTuple):
    """A measure in each bin; NaN where the bin has no round."""

    low: Floats
    mean: Floats
    high: Floats


class History:
    def __init__(self, last_round: int) -> None:
        self.last = max(0, last_round)
        self.width = max(1, ceil(self.last / MOST_BINS))  # rounds in a bin
        self.bins = bins = -(-self.last // self.width)
        self.edges = np.minimum(np.arange(bins + 1.0) * self.width, self.last) + 0.5
        self.rounds = 0
        self._rounds = np.zeros(bins)
        self._low, self._sum, self._high = (np.full((bins, len(MEASURES)), start) for start in (np.inf, 0.0, -np.inf))
        # For each user: a row of bins for each verdict's count, then one for the power that it was sent.
        self._users: dict[str, array[float]] = defaultdict(lambda: array("d", bytes(8 * bins * (len(VERDICTS) + 1))))

    def add(self, record: Round) -> None:
        place = min((record.round - 1) // self.width, self.bins - 1)
        for entry in record.users:
            cells = self._users[entry.name]
            cells[VERDICTS.index(entry.verdict) * self.bins + place] += 1
            cells[len(VERDICTS) * self.bins + place] += entry.transmit
        grants = [entry.grant for entry in record.users if entry.grant] or [0.0]
        offers = sum(grants), max(grants), sum(grants) / len(grants)
        values = np.array([*(getattr(record, measure) for measure in RECORDED), *offers])
        self.rounds += 1
        self._rounds[place] += 1
        self._sum[place] += values
        np.minimum(self._low[place], values, out=self._low[place])
        np.maximum(self._high[place], values, out=self._high[place])

    def total(self, measure: str) -> float:
        return float(self._sum[:, MEASURES.index(measure)].sum())

    def range_of(self, measure: str) -> Range:
        low, summed, high = (table[:, MEASURES.index(measure)] for table in (self._low, self._sum, self._high))
        return Range(np.where(self._rounds, low, np.nan), self._per_round(summed), np.where(self._rounds, high, np.nan))

    def power(self, names: list[str]) -> Floats:
        """The mean power sent to these users together, in each bin."""
        return self._per_round(self._together(names)[-1])

    def shares(self, names: list[str]) -> dict[str, Floats]:
        """The share of each bin that these users spent in each state. Whoever is not in a round's book is absent."""
        verdicts = self._together(names)[:-1]
        counts = [*verdicts, len(names) * self._rounds - verdicts.sum(axis=0)]
        return {state: self._per_round(count) / len(names) for state, count in zip(STATES, counts, strict=True)}

    def steps(self) -> Floats:
        """Both ends of each bin, for a line that is level within it."""
        return np.repeat(self.edges, 2)[1:-1]

    def _per_round(self, summed: Floats) -> Floats:
        return summed / np.where(self._rounds, self._rounds, np.nan)

    def _together(self, names: list[str]) -> Floats:
        rows = np.zeros((len(VERDICTS) + 1, self.bins))
        for name in names:
            if name in self._users:
                rows += np.reshape(self._users[name], rows.shape)
        return rows
