"""`relaymarket audit`."""

from collections import Counter
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from protocol.program.exit import CHECK_FAILED
from protocol.program.output import print_json
from protocol.text import counted, plain
from relaymarket.commands import JsonFlag

SHOWN_PER_RULE = 20


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="A run's folder: ledger.sqlite, receipts/ and keys/.")],
    keys: Annotated[
        Path | None, Option(metavar="DIR", help="Public keys that you trust.  [default: the run's own]")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Check a run offline: signatures, prices, grants and receipts.

    Exits 1 if a rule was broken.

    \b
    Example:
      relaymarket audit runs/monday --keys trusted-keys
    """
    from relaymarket.audit.run import Audit
    from relaymarket.runs.folder import RunFolder

    audit, broken = Audit(RunFolder.open(folder), keys), Counter[str]()
    for finding in audit.findings():
        broken[finding.rule] += 1
        if json:
            print_json(finding._asdict())
        elif broken[finding.rule] <= SHOWN_PER_RULE:
            print(plain(str(finding)), flush=True)
        elif broken[finding.rule] == SHOWN_PER_RULE + 1:
            print(f"(there are more of {finding.rule}; --json prints them all)")
    if json:
        counts = {"rounds": audit.rounds, "receipts": audit.receipts, "findings": broken.total()}
        print_json({"passed": not broken, **counts, "notes": audit.notes})
    else:
        result = "FAILED: " + ", ".join(f"{rule} ({count})" for rule, count in broken.items()) if broken else "passed"
        print(*map(plain, audit.notes), sep="\n")
        print(f"The audit of {counted(audit.rounds, 'round')} and {counted(audit.receipts, 'receipt')} {result}.")
    if broken:
        raise Exit(CHECK_FAILED)
