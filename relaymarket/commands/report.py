"""`relaymarket report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from protocol.limits import MAX_COUNT
from protocol.program.output import print_json
from protocol.text import plain
from relaymarket.commands import JsonFlag


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="A run's folder, from `demo --out` or `testbed collect`.")],
    out: Annotated[Path | None, Option(metavar="FILE", help="Write the page here.  [default: DIR/report.html]")] = None,
    keys: Annotated[
        Path | None, Option(metavar="DIR", help="Public keys that you trust, for the audit.  [default: the run's own]")
    ] = None,
    round: Annotated[
        int | None,
        Option(metavar="N", min=1, max=MAX_COUNT, help="The round to show in detail.  [default: a telling one]"),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Show a run and its audit on one self-contained HTML page.

    A run that fails its audit gets a page too, which says so at the top.

    \b
    Example:
      relaymarket report runs/monday --round 12
    """
    from relaymarket.report.page import write_report

    written = write_report(folder, out, keys, round)
    if json:
        print_json(written.as_row())
    else:
        print(*map(plain, written.headlines), plain(str(written.path)), sep="\n")
