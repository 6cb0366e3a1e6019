"""`relaymarket study`."""

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from protocol.errors import BadInput
from protocol.program.output import print_json
from relaymarket.commands import JsonFlag
from relaymarket.commands.scenario_flags import PriceFlag, RepriceEveryFlag, scenario_overrides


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
    trials: Annotated[int, typer.Option(metavar="T", min=1, max=10**15, help="Trials for each value.")] = 10_000,
    seed: Annotated[int | None, typer.Option(metavar="S", min=0, help="By default the scenario's, or 0.")] = None,
    price: PriceFlag = None,
    reprice_every: RepriceEveryFlag = None,
    fixed: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change another key. May be repeated.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler, with the same results.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Also draw a figure: .png, .pdf or .svg.")] = None,
    csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    json: JsonFlag = False,
) -> None:
    """Compare the three schemes by Monte Carlo while one key of a scenario varies.

    \b
    Example:
      relaymarket study fading --vary relay.power_db=10,20,30 --plot power.png
      relaymarket study fading --vary users=2:15 --price clearing --csv
    """
    from relaymarket.study.cluster import on_scheduler
    from relaymarket.study.output import print_table, progress_bar, write_csv
    from relaymarket.study.setting import read_settings
    from relaymarket.study.sweep import run_here, sweep
    from relaymarket.study.values import read_set, read_vary

    if csv and json:
        raise BadInput("--csv and --json both print to standard output. Give only one.")
    if len(vary) > 1:
        raise BadInput("a study varies one key. Give --vary once, and fix the others with --set KEY=VALUE.")
    if plot and (plot.suffix.lower() not in (".png", ".pdf", ".svg") or not plot.parent.is_dir() or plot.is_dir()):
        raise BadInput(f"--plot {plot}: name a .png, .pdf or .svg file in a folder that exists.")
    key, values = read_vary(vary[0])
    overrides = dict(map(read_set, fixed or [])) | scenario_overrides(price, None, None, reprice_every)
    settings = read_settings(file, key, values, overrides, seed)
    if trials == 1 and any(setting.scenario.varies for setting in settings):
        raise BadInput("one trial of random channels has no standard error. Give --trials 2 or more.")

    with (
        nullcontext(run_here) if scheduler is None else on_scheduler(scheduler) as runner,
        progress_bar("Trials", trials * len(values), hidden=json and sys.stdout.isatty()) as advance,
    ):
        rows = []
        for row in sweep(settings, trials, runner=runner, advance=advance):
            rows.append(row)
            if json:
                print_json(row)
    if csv:
        write_csv(rows, sys.stdout)
    elif not json:
        print_table(rows, key)
    if plot:
        from relaymarket.pages.figures import save
        from relaymarket.study.plot import study_figure

        save(study_figure(rows, key, trials, settings[0].scenario.in_milliwatts), plot)
