"""What came of a case, in the forms that the reports share."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from protocol.text import counted
from relaymarket.conformance.cases.catalogue import Case, rules_of
from relaymarket.conformance.exchanges.catalogue import Exchange
from relaymarket.conformance.harness.transcript import Event

OUTCOMES = "passed", "failed", "warned", "skipped", "inconclusive"


@dataclass
class Result:
    case: Case
    keys: bool
    outcome: str = "passed"
    seconds: float = 0.0
    reason: str = ""  # for a skip, or for an inconclusive run
    not_offered: str = ""  # the extension, if that is the reason
    broken: str = ""  # the rule, which may be one that the case met on the way to its own
    expected: str = ""
    came: str = ""
    events: list[Event] = field(default_factory=list)
    output: str = ""
    started: bool = True
    steps: list[str] = field(default_factory=list)  # of an exchange, up to the one that failed
    cut_from: int = 0  # how many steps it had before it was cut down

    @property
    def mode(self) -> str:
        return "with keys" if self.keys else "without keys"

    @property
    def messages(self) -> list[str]:
        return [event.line for event in self.events]

    @property
    def rule_note(self) -> str:
        case = self.case
        if isinstance(case, Exchange):
            case = rules_of("relay" if self.broken.startswith("R-") else "user").get(self.broken, case)
        own = f"{case.rule}, a {case.level} in section {case.section.number} of the specification"
        return own if self.broken == case.rule else f"{own}; it showed as a breach of {self.broken}"

    @property
    def repeat(self) -> str:
        """The flags that play a failed exchange again."""
        if not isinstance(self.case, Exchange) or not self.broken:
            return ""
        return f"--seed {self.case.seed} --only {self.case.id} --{self.mode.replace(' ', '-')}"

    @property
    def steps_title(self) -> str:
        return f"steps, cut down from {self.cut_from}" if self.cut_from else "steps"

    def row(self) -> dict[str, object]:
        details = "reason", "broken", "expected", "came", "steps", "cut_from", "repeat", "messages", "output"
        verdict = {"keys": self.keys, "outcome": self.outcome, "seconds": round(self.seconds, 3)}
        return self.case.row() | verdict | {name: value for name in details if (value := getattr(self, name))}


def by_case(results: Sequence[Result]) -> dict[Case, list[Result]]:
    grouped: dict[Case, list[Result]] = {}
    for result in results:
        grouped.setdefault(result.case, []).append(result)
    return grouped


def faults(results: Sequence[Result]) -> list[list[Result]]:
    """Failures and warnings, grouped where one account will do.

    That is a case's two runs, all the runs of a dead program, and the exchanges that found the same rule broken.
    """
    grouped: dict[object, list[Result]] = {}
    for result in results:
        if result.outcome in ("failed", "warned"):
            source = None if isinstance(result.case, Exchange) else result.case
            grouped.setdefault((source, result.broken) if result.started else result.came, []).append(result)
    return list(grouped.values())


def tally(results: Sequence[Result]) -> dict[str, int]:
    return {outcome: sum(result.outcome == outcome for result in results) for outcome in OUTCOMES}


def summary(results: Sequence[Result]) -> str:
    cases = len(by_case(results))
    shown = {outcome: count for outcome, count in tally(results).items() if count or outcome != "inconclusive"}
    counts = ", ".join(f"{count} {outcome}" for outcome, count in shown.items())
    return f"{counted(cases, 'case')} in {counted(len(results), 'run')}: {counts}"
