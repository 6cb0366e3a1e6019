"""`relaymarket report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from protocol.errors import BadInput
from protocol.limits import MAX_COUNT
from protocol.text import plain
from relaymarket.cli.app import JsonFlag
from relaymarket.cli.audit import ExpectedPrice, ExpectedRelaying, ExpectedScheme, ExpectedUtility
from relaymarket.cli.output import print_json, print_text


def command(
    folders: Annotated[
        list[Path], Argument(metavar="DIR...", help="A run's folder or ledger; several; or the folder of a series.")
    ],
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write the page here.  [default: DIR/report.html; for several, comparison.html]"),
    ] = None,
    keys: Annotated[
        Path | None, Option(metavar="DIR", help="Public keys that you trust, for the audit.  [default: the run's own]")
    ] = None,
    round: Annotated[
        int | None,
        Option(metavar="N", min=1, max=MAX_COUNT, help="The round to show in detail.  [default: a telling one]"),
    ] = None,
    price: ExpectedPrice = None,
    scheme: ExpectedScheme = None,
    utility: ExpectedUtility = None,
    relaying: ExpectedRelaying = None,
    json: JsonFlag = False,
) -> None:
    """Show a run and its audit on one self-contained HTML page, or several runs or relays side by side.

    A run that fails its audit gets a page too, which says so at the top.

    \b
    Examples:
      relaymarket report runs/monday --round 12
      relaymarket report runs/ksbs runs/nash --out schemes.html
    """
    from relaymarket.results.relay_folders import relay_runs
    from relaymarket.results.report.comparison import runs_within, write_comparison
    from relaymarket.results.report.page import write_report
    from relaymarket.results.report.relays import write_relays

    rules = {"price": price, "scheme": scheme, "utility": utility, "relaying": relaying}
    paths = []
    for folder in folders:
        paths += [run.path for run in relay_runs(folder).values()] or runs_within(folder) or [folder]
    if len(paths) == 1:
        out, run = write_report(paths[0], out, keys, round, **rules)
        runs = {"": run}
    elif round:
        raise BadInput("--round shows a round of one run. Name one run or one relay's, or leave it out.")
    elif len(folders) == 1 and relay_runs(folders[0]):
        out = out or folders[0] / "report.html"
        runs = write_relays(folders[0], out, keys, **rules)
    else:
        out = out or (folders[0] / "report.html" if len(folders) == 1 else Path("comparison.html"))
        runs = write_comparison(paths, out, keys, **rules)

    for name, run in runs.items():
        if json:
            print_json({"report": str(out), **({"run": name} if name else {}), **run.as_row()})
        else:
            for line in f"The audit {run.summary.result}.", *run.story.lines(), *run.warnings:
                print_text(plain(f"{name}: {line}" if name else line))
    if not json:
        print_text(plain(str(out)))
