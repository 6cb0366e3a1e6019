"""An audit's findings, in bounded space however many there are."""

from collections import Counter

from relaymarket.results.audit.finding import Finding


class FindingTally:
    def __init__(self, shown_per_rule: int) -> None:
        self.shown_per_rule = shown_per_rule
        self.broken = Counter[str]()  # the number of findings of each rule
        self.shown: list[Finding] = []
        self.stopped = ""  # why the audit could not finish
        self.unchecked: list[str] = []  # what the audit had no means to check

    def add(self, finding: Finding) -> None:
        self.broken[finding.rule] += 1
        if self.broken[finding.rule] <= self.shown_per_rule:
            self.shown.append(finding)

    @property
    def passed(self) -> bool:
        return not (self.broken or self.stopped)

    @property
    def result(self) -> str:
        """How a sentence that begins "The audit" goes on."""
        rules = ", ".join(f"{rule} ({count})" for rule, count in self.broken.items())
        if self.stopped:
            return "FAILED: it could not finish" + (f", and until then found {rules}" if rules else "")
        return f"FAILED: {rules}" if rules else passed_except(self.unchecked)


def passed_except(unchecked: list[str]) -> str:
    return f"passed, but could not check {', or '.join(unchecked)}" if unchecked else "passed"
