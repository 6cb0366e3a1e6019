"""`relaymarket study`."""

from pathlib import Path
from typing import Annotated

import typer

from protocol.errors import BadInput
from relay_game import PAPER_SCHEMES, SCHEMES
from relaymarket.cli.app import JsonFlag
from relaymarket.cli.output import print_csv, print_json, require_output, results
from relaymarket.cli.scenario_flags import JobsFlag, Overrides, scenario_flags


@scenario_flags(without=("scheme", "open_book", "rounds", "seed"))
def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A scenario (TOML), a users table (CSV), or an example's name.")
    ],
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=VALUES",
            help="A scenario's key, or `users` for their number, with values such as 10,20,30 or 10:40:5.",
        ),
    ],
    overrides: Overrides,
    trials: Annotated[int, typer.Option(metavar="T", min=1, max=10**15, help="Trials for each value.")] = 10_000,
    seed: Annotated[int | None, typer.Option(metavar="S", min=0, help="By default the scenario's, or 0.")] = None,
    scheme: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SCHEMES",
            help=f"Some of {', '.join(SCHEMES)} and FILE.py:NAME, with commas. By default {','.join(PAPER_SCHEMES)}.",
        ),
    ] = None,
    lying: Annotated[bool, typer.Option("--lying", help="Also search for the first user's best lie.")] = False,
    jobs: JobsFlag = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler, with the same results.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Also draw a figure: .png, .pdf or .svg.")] = None,
    csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    json: JsonFlag = False,
) -> None:
    """Compare schemes by Monte Carlo while one key of a scenario varies.

    \b
    Example:
      relaymarket study fading --vary relay.power_db=10,20,30 --plot power.png
      relaymarket study fading --vary users=2:15 --price clearing --csv
      relaymarket study fading --vary users=2,5 --scheme ksbs,vcg,rules.py:mine --lying
    """
    from relaymarket.study.output import print_table
    from relaymarket.study.run import run_study
    from relaymarket.study.values import read_vary

    if csv and json:
        raise BadInput("--csv and --json both print to standard output. Give only one.")
    if csv or json:
        require_output("--csv" if csv else "--json")
    if len(vary) > 1:
        raise BadInput("a study varies one key. Give --vary once, and fix the others with --set KEY=VALUE.")
    key, values = read_vary(vary[0])
    rows = run_study(
        file,
        key,
        values,
        schemes=",".join(scheme) if scheme else None,
        lying=lying,
        trials=trials,
        seed=seed,
        overrides=overrides,
        jobs=jobs,
        scheduler=scheduler,
        plot=plot,
        progress=not (json and results().isatty()),
        on_row=print_json if json else None,
    )
    if csv:
        print_csv(rows, rows[0].keys())
    elif not json:
        print_table(rows, key)
