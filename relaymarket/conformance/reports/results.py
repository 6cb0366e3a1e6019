"""What came of a case, in the forms that the reports share."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from protocol.text import counted
from relaymarket.conformance.cases.catalogue import Case

OUTCOMES = "passed", "failed", "warned", "skipped"


@dataclass
class Result:
    case: Case
    keys: bool
    outcome: str = "passed"
    seconds: float = 0.0
    reason: str = ""  # for a skip
    broken: str = ""  # the rule, which may be one that the case met on the way to its own
    expected: str = ""
    came: str = ""
    messages: list[str] = field(default_factory=list)
    output: str = ""
    started: bool = True

    @property
    def mode(self) -> str:
        return "with keys" if self.keys else "without keys"

    @property
    def rule_note(self) -> str:
        case = self.case
        own = f"{case.rule}, a {case.level} in section {case.section.number} of the specification"
        return own if self.broken == case.rule else f"{own}; it showed as a breach of {self.broken}"

    def row(self) -> dict[str, object]:
        details = "reason", "broken", "expected", "came", "messages", "output"
        verdict = {"keys": self.keys, "outcome": self.outcome, "seconds": round(self.seconds, 3)}
        return self.case.row() | verdict | {name: getattr(self, name) for name in details if getattr(self, name)}


def by_case(results: Sequence[Result]) -> dict[Case, list[Result]]:
    grouped: dict[Case, list[Result]] = {}
    for result in results:
        grouped.setdefault(result.case, []).append(result)
    return grouped


def faults(results: Sequence[Result]) -> list[list[Result]]:
    """Failures and warnings, grouped where one account will do: a case's two runs, or all of a dead program's."""
    grouped: dict[object, list[Result]] = {}
    for result in results:
        if result.outcome in ("failed", "warned"):
            grouped.setdefault((result.case, result.broken) if result.started else result.came, []).append(result)
    return list(grouped.values())


def tally(results: Sequence[Result]) -> dict[str, int]:
    return {outcome: sum(result.outcome == outcome for result in results) for outcome in OUTCOMES}


def summary(results: Sequence[Result]) -> str:
    cases = len(by_case(results))
    counts = ", ".join(f"{count} {outcome}" for outcome, count in tally(results).items())
    return f"{counted(cases, 'case')} in {counted(len(results), 'run')}: {counts}"
