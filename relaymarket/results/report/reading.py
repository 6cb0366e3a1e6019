"""Follows the audit's one pass over a run, and keeps what a page needs of it."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from protocol.errors import BadInput
from protocol.limits import LEAST_WEIGHT, MAX_AMOUNT, MOST_WEIGHT, in_range
from protocol.text import counted, natural_order
from relay_node.ledger.reader import CorruptRound, LedgerReader, announced
from relay_node.records import Entry, Round
from relaymarket.results.audit.checked_round import CheckedRound
from relaymarket.results.audit.progress import Progress
from relaymarket.results.audit.run import Audit
from relaymarket.results.audit.summary import FindingTally
from relaymarket.results.folder import RunFolder
from relaymarket.results.report.detail import how_telling
from relaymarket.results.report.history import STATES, History
from relaymarket.results.report.stored_scenario import stored_settings, units_of
from relaymarket.results.report.story import Story
from relaymarket.results.report.terms import TermsHistory
from relaymarket.results.report.totals import KnownChannel, UserTotals
from relaymarket.rules.rule import RuleError
from user_node.checks.valuation import BUILT_IN, PAPERS, Valuation
from user_node.receipts import Answered

if TYPE_CHECKING:
    from relaymarket.results.report.deliveries import Deliveries

SHOWN_PER_RULE = 5
MOST_REJECTIONS = 20


class Reading:
    """A run as its report shows it. `detail` is the round that was asked for, or else the most telling one."""

    def __init__(self, folder: RunFolder, keys: Path | None = None, round: int | None = None, **rules: Any) -> None:
        self.folder, self._asked = folder, round
        self.settings = stored_settings(folder)
        self.units = units_of(self.settings)
        self.audit, self.summary = Audit(folder, keys, **rules), FindingTally(SHOWN_PER_RULE)
        self.story = Story(self.summary)
        self.begin(last_round=0, users=set())
        self._follow_audit()
        self.units = self.units._replace(value=self.terms.unit_of_value)

        self.users = [self._totals[name] for name in sorted(self._totals, key=natural_order)]
        for user in self.users:
            user.absent = self.history.rounds - user.rounds
        self.everyone = UserTotals.together(self.users)
        if round:
            self.why = "you asked for it"
        elif self.history.rounds == 1:
            self.why = "it is the only one"

    def _follow_audit(self) -> None:
        """Damage that stops the audit is a result, which the page shows with whatever rounds can be read."""
        try:
            with Progress() as progress:
                for finding in self.audit.findings(self, progress):
                    self.summary.add(finding)
                    self.story.add(finding)
            self.summary.unchecked = self.audit.unchecked
        except (BadInput, OSError) as error:
            if isinstance(error, RuleError) or not self.folder.has_ledger():
                raise
            self.summary.stopped = str(error)
            self._read_unaudited()

    def _read_unaudited(self) -> None:
        with LedgerReader(self.folder.ledger) as ledger:
            self.begin(last := ledger.last_number(), users=set())
            for number in ledger.numbers(last=last):
                checked = CheckedRound(number)
                with suppress(CorruptRound):
                    if sealed := ledger.read(number):
                        checked.record = sealed.record
                        checked.price = announced(sealed.record)
                self.see(checked)

    def begin(self, last_round: int, users: set[str]) -> None:
        self.history, self.terms = History(last_round), TermsHistory()
        self._totals = {name: UserTotals(name) for name in users}
        self.rejections: list[tuple[int, Entry]] = []
        self.deliveries: Deliveries | None = None
        self.unreadable = 0
        self.profit = 0.0
        self.detail: CheckedRound | None = None
        self._rank: tuple[float, ...] = ()
        self.why = ""

    def see(self, checked: CheckedRound) -> None:
        record = checked.record
        if record is None or not _can_be_drawn(record):
            self.unreadable += 1
            return
        self.history.add(record)
        self.story.see(checked)
        if checked.price:
            self.terms.add(checked.price)
        for name in record.absent:
            self._totals_of(name)
        self.profit += record.profit
        for entry in record.users:
            self._totals_of(entry.name).add(*self.user_in(checked, entry))
            if entry.verdict == "rejected" and len(self.rejections) < MOST_REJECTIONS:
                self.rejections.append((record.round, entry))
        if checked.deliveries:
            self._add_deliveries(checked)
        rank, why = how_telling(record, any(finding.round == record.round for finding in checked.findings))
        if record.round == self._asked or (self._asked is None and rank > self._rank):
            self.detail, self._rank, self.why = checked, rank, why

    def valuation_of(self, checked: CheckedRound) -> Valuation | None:
        """None if it takes a researcher's function that the reader did not name."""
        return self.audit.rules.valuation(checked.price) if checked.price else PAPERS

    def user_in(self, checked: CheckedRound, entry: Entry) -> tuple[Entry, KnownChannel, Valuation | None]:
        """A user's entry, true channel and valuation. Of a negotiation, only its own receipt tells the last two."""
        receipt, valuation = checked.judged.get(entry.name), self.valuation_of(checked)
        if checked.price and receipt and (own := receipt.answered) and _is_possible(own):
            entry = msgspec.structs.replace(entry, a=own.a, b=own.b, d=own.d, weight=own.weight)
            valuation = Valuation(own.utility, checked.price.relaying)
            valuation = valuation if valuation in BUILT_IN else None
        return entry, KnownChannel.of(entry, receipt), valuation

    def _add_deliveries(self, checked: CheckedRound) -> None:
        # This imports Matplotlib, which a run without a radio should not wait for.
        from relaymarket.results.report.deliveries import Deliveries

        self.deliveries = self.deliveries or Deliveries()
        for name, delivery in checked.deliveries.items():
            self.deliveries.add(checked.number, name, delivery)

    def _totals_of(self, name: str) -> UserTotals:
        if name not in self._totals:
            self._totals[name] = UserTotals(name)
        return self._totals[name]

    @property
    def has_radio(self) -> bool:
        """Surplus and rate are then only what was promised: a radio may deliver less."""
        return self.terms.has_radio or self.deliveries is not None

    def by_problems(self) -> list[UserTotals]:
        """The users by rejections, then silences, then absences, then power bought."""
        return sorted(self.users, key=lambda user: (-user.rejected, -user.silent, -user.absent, -user.power))

    @property
    def warnings(self) -> list[str]:
        """What a reader has to know first, besides the audit's result."""
        lines = []
        if rejected := self.everyone.rejected:
            lines.append(f"Users rejected {counted(rejected, 'grant', ',')}, first in round {self.rejections[0][0]}.")
        if not_carried := self.everyone.not_carried:
            lines.append(f"The relay charged for {counted(not_carried, 'grant', ',')} that it did not carry.")
        if self.unreadable:
            rounds = counted(self.unreadable, "round", ",")
            lines.append(f"The figures and totals leave out {rounds} that cannot be read.")
        if self.audit.rules.left_unchecked:
            lines.append(
                "A researcher's own rule was not checked. Name it with --price, --scheme, --utility or --relaying."
            )
        if not self.folder.has_ledger():
            lines.append("There is no ledger, so the figures and totals cover only the users whose receipts are here.")
        return lines

    def as_row(self) -> dict[str, Any]:
        return {
            "passed": self.summary.passed,
            "findings": self.summary.broken.total(),
            "rounds": self.history.rounds,
            "users": len(self.users),
            **{state: getattr(self.everyone, state) for state in STATES},
            "round": self.detail and self.detail.number,
        }


def _is_possible(own: Answered) -> bool:
    """Nobody signs these values, so an edit can leave any at all."""
    return (
        in_range(own.a) and in_range(own.b) and 0 <= own.d <= MAX_AMOUNT and LEAST_WEIGHT <= own.weight <= MOST_WEIGHT
    )


def _can_be_drawn(record: Round) -> bool:
    """An edit can leave a round with any values at all."""
    amounts = [record.price, record.clearing_price, record.sold, record.revenue]
    for entry in record.users:
        if not (in_range(entry.a) and in_range(entry.b)):
            return False
        amounts += entry.ideal, entry.grant, entry.payment
    is_possible = min(amounts) >= 0 and max(amounts) <= MAX_AMOUNT and 0 <= record.k <= 1
    return is_possible and record.round > 0 and record.budget > 0 and in_range(record.budget)
