"""What went wrong in a run, in the sentences that the live page uses for a round."""

from collections import Counter
from collections.abc import Iterator

from protocol.text import counted
from relay_node.records import Round
from relaymarket.results.audit.checked_round import CheckedRound
from relaymarket.results.audit.finding import Finding
from relaymarket.results.audit.summary import FindingTally
from relaymarket.results.pages import sentences
from relaymarket.results.rows import RoundRow
from user_node.radio import Delivery

MOST_RULES, MOST_NAMES = 4, 5


class Story:
    """For each broken rule: its first case in full, how often it was broken, and against whom."""

    def __init__(self, summary: FindingTally) -> None:
        self._summary = summary
        self._wronged: dict[str, Counter[str]] = {}  # by rule
        self._complaints: dict[Finding, str] = {}
        self._latest: CheckedRound | None = None

    def see(self, checked: CheckedRound) -> None:
        """The audit shows a round before it gives out that round's findings."""
        self._latest = checked

    def add(self, finding: Finding) -> None:
        if finding.rule not in self._wronged:
            self._wronged[finding.rule] = Counter()
            if (checked := self._latest) and checked.record and checked.number == finding.round:
                self._complaints[finding] = _complaint(finding, checked.record, checked.deliveries)
        if finding.user is not None:
            self._wronged[finding.rule][finding.user] += 1

    def lines(self) -> Iterator[str]:
        """A user's own complaint is the plainest, so those come first."""
        firsts = {finding.rule: finding for finding in reversed(self._summary.shown)}
        cases = sorted((firsts[rule] for rule in self._wronged), key=lambda case: not self._complaints.get(case))
        for case in cases[:MOST_RULES]:
            where = "" if case.round is None else f"Round {case.round:,}: "
            yield where + sentences.what_was_done(case, self._complaints.get(case, "")) + self._how_often(case.rule)

    def _how_often(self, rule: str) -> str:
        times, wronged = self._summary.broken[rule], self._wronged[rule]
        if times == 1:
            return ""
        names = [f"{sentences.short_name(name, 40)} ({count:,})" for name, count in wronged.most_common(MOST_NAMES)]
        whom = f": {', '.join(names)}" if names else ""
        if len(wronged) > MOST_NAMES:
            whom += f" and {counted(len(wronged) - MOST_NAMES, 'other', ',')}"
        return f" This happened {times:,} times{whom}."


def _complaint(finding: Finding, record: Round, deliveries: dict[str, Delivery]) -> str:
    """What the user itself said of the fault that the audit found, if anything."""
    row = RoundRow.of(record)
    for user in row.users:
        if user.name == finding.user:
            if finding.rule == "short-delivery":
                user.measured = deliveries.get(user.name)
            if user.is_short or user.rule == finding.rule:
                return sentences.complaint(user, row)
    return ""
