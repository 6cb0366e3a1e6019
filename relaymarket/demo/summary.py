"""The few lines with which a demo ends."""

import logging
import shlex
from collections import Counter, defaultdict
from dataclasses import dataclass

from protocol.text import counted, plain
from relaymarket.demo.messages import RADIO_CHEATS, Cheat
from relaymarket.demo.options import Options
from relaymarket.results.rows import RoundRow
from relaymarket.scenario import Scenario

log = logging.getLogger("relaymarket.demo")


@dataclass
class _Sales:
    """One relay's."""

    rounds: int = 0
    budget: float = 0.0
    sold: float = 0.0
    revenue: float = 0.0


class Summary:
    """Adds up the rounds as they come, and keeps none of them."""

    def __init__(self, options: Options, scenario: Scenario) -> None:
        self._options = options
        strategies = zip(scenario.names, scenario.strategies, strict=True)
        self._may_be_left_out = {name for name, strategy in strategies if strategy and scenario.radio}
        self._left_out = 0
        self._sales: defaultdict[str | None, _Sales] = defaultdict(_Sales)
        self._names: set[str] = set()
        self._verdicts: Counter[str | None] = Counter()
        self._deliveries: Counter[str | None] = Counter()
        self._false_verdicts = 0
        self.disputed = False

    def add(self, row: RoundRow) -> None:
        sales = self._sales[row.relay]
        sales.rounds += 1
        sales.budget += row.budget
        sales.sold += row.sold
        sales.revenue += row.revenue
        self._left_out += len(self._may_be_left_out.intersection(row.absent or ()))
        for user in row.users:
            self._names.add(user.name)
            self._verdicts[user.verdict] += 1
            if user.measured:
                self._deliveries[user.measured.delivery] += 1
            if user.objection is not None:
                self._false_verdicts += 1
            self.disputed |= user.verdict == "rejected" or user.is_short or user.objection is not None

    def text(self) -> str:
        if not self._sales:
            return "No round was settled."
        lines = [
            *(self._describe(relay) for relay in sorted(self._sales, key=str)),
            _tally("Grants", self._verdicts, ("accepted", "rejected", "silent")),
            _tally("Deliveries", self._deliveries, ("met", "short", "unknown")),
        ]
        if self._false_verdicts:
            grants = counted(self._false_verdicts, "grant", ",")
            lines.append(f"The relay recorded as accepted, and charged for, {grants} that the user had rejected.")
        if self._left_out:
            lines.append(
                f"A user with a strategy was absent {counted(self._left_out, 'time', ',')}. Either it passed, or it "
                "changed a: a relay with a radio leaves out a report whose a is not its own estimate."
            )
        if self._options.out:
            lines.append(f"The run is kept. `relaymarket audit {self._folder}` checks it, and `report` draws it.")
        return "\n".join(filter(None, lines))

    def warn_of_uncaught_cheat(self) -> None:
        if (cheat := self._options.cheat) and not self.disputed:
            log.warning("the relay played %s, and no user objected. %s", cheat.value, self._how_to_catch_it())

    def _describe(self, relay: str | None) -> str:
        sales = self._sales[relay]
        return (
            f"In {counted(sales.rounds, 'round', ',')} with {counted(len(self._names), 'user', ',')}, "
            f"{relay or 'the relay'} sold {sales.sold / sales.budget:.1%} of its power and earned {sales.revenue:.4g}."
        )

    @property
    def _folder(self) -> str:
        return plain(shlex.quote(str(self._options.out)))

    def _how_to_catch_it(self) -> str:
        if not any(sales.sold for sales in self._sales.values()):
            return "Nobody bought any power, so there may be nothing to catch. Try a lower --price."
        if self._options.cheat in RADIO_CHEATS:
            return "The evidence adds up over rounds. Give more --rounds, or stronger links as in `strong-links`."
        if self._options.cheat is Cheat.PHANTOM_USER and self._options.insecure:
            return "Without keys not even an audit can tell a phantom from a user. Leave out --insecure."
        if self._options.out:
            return f"Run `relaymarket audit {self._folder}` to catch it."
        return "To catch it, give --out DIR and audit that."


def _tally(title: str, counts: Counter[str | None], kinds: tuple[str, ...]) -> str:
    parts = [f"{counts[kind]:,} {kind}" for kind in kinds if counts[kind]]
    return f"{title}: {', '.join(parts)}." if parts else ""
