"""A whole study, for `relaymarket study` and the Python API."""

import logging
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from protocol.errors import BadInput
from protocol.output_files import FIGURE, check_own_kind
from protocol.values import read_count
from relaymarket.scenario import Scenario
from relaymarket.study.cluster import on_scheduler
from relaymarket.study.lying import SEARCH
from relaymarket.study.output import progress_bar
from relaymarket.study.setting import Setting, read_settings
from relaymarket.study.sweep import Row, column, sweep
from relaymarket.study.workers import on_cores

log = logging.getLogger("relaymarket.study")

MAX_TRIALS = 10**15
MAX_JOBS = 1024
# Work is counted in users' shares under a built-in scheme. Less than this is done before workers would have started.
WORTH_WORKERS = 4_000_000
OWN_RULE_COST = 500  # of one call of a researcher's rule, in the same unit
NEGOTIATION_COST = 10_000  # of one negotiated market
TURNS_COST = 6  # Each of several relays solves its market about this many times.
OTHER_MODEL_COST = 10  # A share costs at least this much where the paper's closed forms do not serve.

OwnRule = str | Callable[..., Any]


def run_study(
    scenario: Scenario | str | os.PathLike[str],
    key: str,
    values: Iterable[Any],
    *,
    schemes: OwnRule | Sequence[OwnRule] | Mapping[str, OwnRule] | None = None,
    price: OwnRule | float | None = None,
    strategies: Mapping[str, OwnRule | None] | None = None,
    utility: OwnRule | None = None,
    relaying: OwnRule | None = None,
    negotiate: bool = False,
    lying: bool = False,
    trials: int = 10_000,
    seed: int | None = None,
    overrides: Mapping[str, object] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    plot: str | os.PathLike[str] | None = None,
    progress: bool = True,
    on_row: Callable[[Row], object] | None = None,
) -> list[Row]:
    """The means of each scheme at each value of one key of the scenario, as rows for `pandas.DataFrame`.

    The arguments are the flags of `relaymarket study`; `overrides` is its `--set`. `schemes` may map labels to schemes,
    and `strategies` maps users' names to theirs. `on_row` gets each row as soon as it is known.

    >>> rows = run_study("fading", "users", [2, 10], schemes=["ksbs", "vcg"], trials=1000)
    >>> [(row["value"], row["scheme"], round(row["revenue"])) for row in rows]
    [(2, 'ksbs', 4), (2, 'vcg', 1), (10, 'ksbs', 17), (10, 'vcg', 15)]
    """
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
    if not listed:
        raise BadInput(f"values is {values!r:.40}. Give a list of the values that {key} takes, such as [10, 20, 30].")
    trials = read_count("trials", trials, 1, MAX_TRIALS)
    seed = None if seed is None else read_count("seed", seed, 0, 2**128)
    jobs = None if jobs is None else read_count("jobs", jobs, 1, MAX_JOBS)
    if jobs and scheduler:
        raise BadInput("--jobs limits this machine's cores, which --scheduler does not use. Give only one.")
    figure = None if plot is None else _plot_path(Path(plot))
    settings = read_settings(
        scenario,
        key,
        listed,
        {**(overrides or {}), **({"relay.negotiate": True} if negotiate else {})},
        seed,
        price=price,
        schemes=schemes,
        strategies=strategies,
        utility=utility,
        relaying=relaying,
    )
    if lying and any(setting.model.negotiate for setting in settings):
        raise BadInput("--lying tries false reports, and a negotiation has none. Leave out --lying or --negotiate.")
    if lying and any(setting.relays for setting in settings):
        raise BadInput("--lying tries false reports to one relay. Leave it out, or choose one: --set only_relay=NAME.")
    if trials == 1 and any(setting.is_random for setting in settings):
        raise BadInput("one trial of random channels has no standard error. Give --trials 2 or more.")
    if sum(_work(setting, lying) for setting in settings) * trials < WORTH_WORKERS:
        jobs = 1

    rows = []
    with (
        on_cores(jobs) if scheduler is None else on_scheduler(scheduler) as runner,
        progress_bar("Trials", hidden=not progress) as advance,
    ):
        for row in sweep(settings, trials, lying=bool(lying), runner=runner, advance=advance):
            rows.append(row)
            if on_row:
                on_row(row)
    _warn_of_rejections(rows, settings[0])
    if figure:
        from relaymarket.results.pages.figures import save
        from relaymarket.study.plot import study_figure

        save(study_figure(rows, settings[0], key, trials), figure)
    return rows


def _warn_of_rejections(rows: list[Row], setting: Setting) -> None:
    for scheme in setting.schemes:
        if scheme.rule and (most := max(column(rows, scheme.name, "rejected"))):
            log.warning(
                "On a network users would reject up to %.3g grants of %s in a mean round, as costing more than they "
                "are worth. The other means count them as paid.",
                *(most, scheme.name),
            )


def _plot_path(plot: Path) -> Path:
    if plot.suffix.lower() not in (".png", ".pdf", ".svg") or not plot.parent.is_dir() or plot.is_dir():
        raise BadInput(f"--plot {plot}: name a .png, .pdf or .svg file in a folder that exists.")
    check_own_kind(plot, FIGURE, "--plot")
    return plot


def _work(setting: Setting, lying: bool) -> int:
    """Of one trial."""
    share = 1 if setting.model.is_papers else OTHER_MODEL_COST
    market = share * len(setting.scenario.names) + OWN_RULE_COST * setting.has_own_rules
    market += NEGOTIATION_COST * setting.model.negotiate
    market *= TURNS_COST * len(setting.relays) or 1
    return market * len(setting.schemes) * (1 + SEARCH.lies * lying)
