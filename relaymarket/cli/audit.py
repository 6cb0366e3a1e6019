"""`relaymarket audit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from protocol.errors import BadInput
from protocol.keys import keys_of_relay
from protocol.text import counted, plain
from relaymarket.cli.app import JsonFlag
from relaymarket.cli.exit import CHECK_FAILED
from relaymarket.cli.output import print_json, print_text

if TYPE_CHECKING:
    from relaymarket.results.audit.run import Audit

SHOWN_PER_RULE = 20

ExpectedPrice = Annotated[
    str | None,
    Option("--price", metavar="POLICY", help="The run's price policy. Your own, FILE.py:NAME, is run to check it."),
]
ExpectedScheme = Annotated[
    str | None,
    Option("--scheme", metavar="SCHEME", help="The run's scheme. Your own, FILE.py:NAME, is run to check it."),
]
ExpectedUtility = Annotated[
    str | None,
    Option("--utility", metavar="UTILITY", help="The run's utility. Your own, FILE.py:NAME, is run to check it."),
]
ExpectedRelaying = Annotated[
    str | None,
    Option("--relaying", metavar="RELAYING", help="The run's relaying. Your own, FILE.py:NAME, is run to check it."),
]


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="A run's folder, a ledger, or a file of receipts.")],
    keys: Annotated[
        Path | None, Option(metavar="DIR", help="Public keys that you trust.  [default: the run's own]")
    ] = None,
    price: ExpectedPrice = None,
    scheme: ExpectedScheme = None,
    utility: ExpectedUtility = None,
    relaying: ExpectedRelaying = None,
    json: JsonFlag = False,
) -> None:
    """Check a run offline: signatures, prices, grants and receipts.

    Without a ledger it audits the receipts alone. It never runs a rule that only the folder names.
    Exits 1 if a rule was broken.

    \b
    Examples:
      relaymarket audit runs/monday --keys trusted-keys
      relaymarket audit runs/mine --scheme rules.py:mine
    """
    from relaymarket.results.audit.run import Audit
    from relaymarket.results.folder import RunFolder
    from relaymarket.results.relay_folders import relay_runs

    def audit_of(run: RunFolder, relay: str | None) -> Audit:
        return Audit(run, keys and keys_of_relay(keys, relay), price, scheme, utility, relaying)

    if relays := relay_runs(folder):
        passed = _show_each({relay: audit_of(its_run, relay) for relay, its_run in relays.items()}, json)
    else:
        passed = not _show(audit_of(RunFolder.open(folder), None), json, relay=None)
    if not passed:
        raise Exit(CHECK_FAILED)


def _show_each(audits: dict[str, Audit], json: bool) -> bool:
    """Returns whether every relay passed."""
    from relaymarket.results.audit.summary import passed_except

    findings = {}
    for relay, audit in audits.items():
        try:
            findings[relay] = _show(audit, json, relay)
        except BadInput as error:
            # One relay's damaged files must not keep the others from being audited.
            findings[relay] = 1
            _show_unreadable(relay, error, json)
    at_fault = [relay for relay, count in findings.items() if count]
    if json:
        totals = {key: sum(getattr(audit, key) for audit in audits.values()) for key in ("rounds", "receipts")}
        verdict = {"passed": not at_fault, "findings": sum(findings.values())}
        print_json(verdict | totals | {"relays": list(audits), "at_fault": at_fault})
    else:
        unchecked = list(dict.fromkeys(gap for audit in audits.values() for gap in audit.unchecked))
        result = f"FAILED. At fault: {', '.join(at_fault)}" if at_fault else passed_except(unchecked)
        print_text(plain(f"The audit of {counted(len(audits), 'relay')} {result}."))
    return not at_fault


def _show_unreadable(relay: str, error: BadInput, json: bool) -> None:
    if json:
        print_json({"round": None, "user": None, "rule": "unreadable", "reason": str(error), "relay": relay})
    else:
        print_text(plain(f"{relay}: unreadable: {error}"))


def _show(audit: Audit, json: bool, relay: str | None) -> int:
    """Runs the audit of one relay, and returns the number of findings."""
    from relaymarket.results.audit.progress import Progress
    from relaymarket.results.audit.summary import FindingTally

    named = {"relay": relay} if relay else {}
    prefix = f"{relay}: " if relay else ""
    summary = FindingTally(SHOWN_PER_RULE)
    try:
        with Progress(bar=not json) as progress:
            for finding in audit.findings(progress):
                summary.add(finding)
                if json:
                    print_json(finding._asdict() | named)
    finally:
        # An audit that is cut short still shows what it has found.
        for finding in [] if json else summary.shown:
            print_text(plain(f"{prefix}{finding}"))

    if json:
        print_json({"passed": summary.passed, "findings": summary.broken.total(), **audit.as_row(), **named})
    else:
        if left_out := summary.broken.total() - len(summary.shown):
            print_text(f"(there are {left_out} more findings; --json prints them all)")
        print_text("\n".join(plain(prefix + note) for note in audit.notes))
        summary.unchecked = audit.unchecked
        covered = f"{counted(audit.rounds, 'round')} and {counted(audit.receipts, 'receipt')}"
        print_text(plain(f"{prefix}The audit of {covered} {summary.result}."))
    return summary.broken.total()
