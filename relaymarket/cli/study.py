"""`relaymarket study`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from protocol.errors import BadInput
from relay_game import PAPER_SCHEMES, SCHEMES
from relaymarket.cli.app import JsonFlag
from relaymarket.cli.output import print_csv, print_json, require_output, results
from relaymarket.cli.scenario_flags import JobsFlag, Overrides, scenario_flags


@scenario_flags(without=("scheme", "open_book", "seed"))
def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A scenario (TOML), a users table (CSV), or an example's name.")
    ],
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=VALUES",
            help="A scenario's key, or `users`, with values such as 10,20,30 or 10:40:5. Several make a grid.",
        ),
    ],
    overrides: Overrides,
    trials: Annotated[
        int | None, typer.Option(metavar="T", min=1, max=10**15, help="Trials for each value; by default 10,000.")
    ] = None,
    episodes: Annotated[
        int | None, typer.Option(metavar="E", min=1, help="Play E runs of the scenario's rounds, in place of trials.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="S", min=0, help="By default the scenario's, or 0.")] = None,
    scheme: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SCHEMES",
            help=f"Some of {', '.join(SCHEMES)} and FILE.py:NAME, with commas. By default {','.join(PAPER_SCHEMES)}.",
        ),
    ] = None,
    lying: Annotated[bool, typer.Option("--lying", help="Also search for the first user's best lie.")] = False,
    paired: Annotated[bool, typer.Option("--paired", help="Add each difference from the first scheme.")] = False,
    paired_by: Annotated[
        str | None, typer.Option(metavar="KEY", help="Add each difference from this key's first value.")
    ] = None,
    outage: Annotated[
        float | None, typer.Option(metavar="RATE", help="Add the share of users under this rate, in bit/s/Hz.")
    ] = None,
    measure: Annotated[
        list[str] | None, typer.Option(metavar="FILE.py:NAME", help="Add a measure of your own. May be repeated.")
    ] = None,
    raw: Annotated[Path | None, typer.Option(metavar="FILE", help="Write each trial and user to this CSV.")] = None,
    jobs: JobsFlag = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler, with the same results.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Also draw a figure: .png, .pdf or .svg.")] = None,
    show: Annotated[
        list[str] | None,
        typer.Option(metavar="MEASURES", help="Draw only these, or `rates`, as wide as a column of a paper."),
    ] = None,
    as_map: Annotated[bool | None, typer.Option("--map/--no-map", help="Draw two numeric keys as a map.")] = None,
    csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    json: JsonFlag = False,
) -> None:
    """Compare schemes by Monte Carlo while keys of a scenario vary.

    \b
    Example:
      relaymarket study fading --vary relay.power_db=10,20,30 --plot power.png
      relaymarket study fading --vary users=2:15 --price clearing --csv
      relaymarket study fading --vary users=2:8 --vary relay.price=optimal,0.5x --plot p.pdf --show sum_rate
      relaymarket study fading --vary users=2,5 --scheme ksbs,vcg,rules.py:mine --lying
    """
    from relaymarket.study.output import flat, print_table
    from relaymarket.study.run import run_study
    from relaymarket.study.values import read_varied

    if csv and json:
        raise BadInput("--csv and --json both print to standard output. Give only one.")
    if csv or json:
        require_output("--csv" if csv else "--json")
    varied = read_varied(vary)
    grid_or_key: Any = [varied] if len(varied) > 1 else next(iter(varied.items()))
    rows = run_study(
        file,
        *grid_or_key,
        schemes=",".join(scheme) if scheme else None,
        lying=lying,
        trials=trials,
        episodes=episodes,
        paired=paired,
        paired_by=paired_by,
        outage=outage,
        measure=measure,
        seed=seed,
        overrides=overrides,
        jobs=jobs,
        scheduler=scheduler,
        raw=raw,
        plot=plot,
        show=",".join(show) if show else None,
        map=as_map,
        progress=not (json and results().isatty()),
        on_row=print_json if json else None,
    )
    if csv:
        print_csv(map(flat, rows), flat(rows[0]).keys())
    elif not json:
        print_table(rows, list(varied))
