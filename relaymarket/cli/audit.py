"""`relaymarket audit`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from protocol.text import counted, plain
from relaymarket.cli.app import JsonFlag
from relaymarket.cli.exit import CHECK_FAILED
from relaymarket.cli.output import print_json, print_text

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
    from relaymarket.results.audit.progress import Progress
    from relaymarket.results.audit.run import Audit
    from relaymarket.results.audit.summary import FindingTally
    from relaymarket.results.folder import RunFolder

    audit = Audit(RunFolder.open(folder), keys, price, scheme, utility, relaying)
    summary = FindingTally(SHOWN_PER_RULE)
    try:
        with Progress(bar=not json) as progress:
            for finding in audit.findings(progress):
                summary.add(finding)
                if json:
                    print_json(finding._asdict())
    finally:
        # An audit that is cut short still shows what it has found.
        for finding in [] if json else summary.shown:
            print_text(plain(str(finding)))

    if json:
        print_json({"passed": summary.passed, "findings": summary.broken.total(), **audit.as_row()})
    else:
        if left_out := summary.broken.total() - len(summary.shown):
            print_text(f"(there are {left_out} more findings; --json prints them all)")
        print_text("\n".join(map(plain, audit.notes)))
        covered = f"{counted(audit.rounds, 'round')} and {counted(audit.receipts, 'receipt')}"
        print_text(f"The audit of {covered} {summary.result}.")
    if not summary.passed:
        raise Exit(CHECK_FAILED)
