"""The audit's result, in bounded space however much it finds."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from protocol.errors import BadInput
from relaymarket.audit.finding import Finding
from relaymarket.audit.run import Audit
from relaymarket.audit.trusted_keys import TrustedKeys
from relaymarket.runs.folder import RunFolder

SHOWN_PER_RULE = 5


@dataclass
class AuditSummary:
    audit: Audit
    broken: Counter[str] = field(default_factory=Counter)  # findings of each rule
    shown: list[Finding] = field(default_factory=list)
    stopped: str = ""  # why the audit could not finish

    @property
    def passed(self) -> bool:
        return not (self.broken or self.stopped)

    @property
    def rounds_with_findings(self) -> set[int]:
        """The rounds of the findings that are shown."""
        return {finding.round for finding in self.shown if finding.round is not None}

    @property
    def headline(self) -> str:
        rules = ", ".join(f"{rule} ({count:,})" for rule, count in self.broken.items())
        if self.stopped:
            return f"The audit FAILED: it could not finish{f', and until then found {rules}' if rules else ''}."
        return f"The audit FAILED: {rules}." if rules else "The audit passed."


def run_audit(folder: RunFolder, keys: Path | None) -> AuditSummary:
    """A damaged file in the folder is a result. Only keys that the caller named can be bad input."""
    if keys:
        TrustedKeys(keys)
    summary = AuditSummary(Audit(folder, keys))
    try:
        for finding in summary.audit.findings():
            summary.broken[finding.rule] += 1
            if summary.broken[finding.rule] <= SHOWN_PER_RULE:
                summary.shown.append(finding)
    except (BadInput, OSError) as error:
        summary.stopped = str(error)
    return summary
