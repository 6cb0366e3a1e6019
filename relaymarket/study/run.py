"""A whole study, for `relaymarket study` and the Python API."""

import logging
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from protocol.errors import BadInput
from protocol.values import read_count, read_number
from relaymarket.scenario import Scenario
from relaymarket.study.cautions import warn_of_settings
from relaymarket.study.cluster import on_scheduler
from relaymarket.study.lying import SEARCH
from relaymarket.study.measures import load_measures
from relaymarket.study.output import progress_bar
from relaymarket.study.raw import raw_columns, raw_writer
from relaymarket.study.setting import Setting, read_grid
from relaymarket.study.summary import Asked
from relaymarket.study.sweep import Row, column, sweep
from relaymarket.study.workers import on_cores

log = logging.getLogger("relaymarket.study")

TRIALS = 10_000
MAX_TRIALS = 10**15
MAX_JOBS = 1024
# Work is counted in users' shares under a built-in scheme. Less than this is done before workers would have started.
WORTH_WORKERS = 4_000_000
OWN_RULE_COST = 500  # of one call of a researcher's rule, in the same unit
NEGOTIATION_COST = 10_000  # of one negotiated market
TURNS_COST = 6  # Each of several relays solves its market about this many times.
OTHER_MODEL_COST = 10  # A share costs at least this much where the paper's closed forms do not serve.
RAW_COST = 20  # of writing a share down

OwnRule = str | Callable[..., Any]
OwnRules = OwnRule | Sequence[OwnRule] | Mapping[str, OwnRule]


def run_study(
    scenario: Scenario | str | os.PathLike[str],
    key: str | Mapping[str, Iterable[Any]],
    values: Iterable[Any] | None = None,
    *,
    schemes: OwnRules | None = None,
    price: OwnRule | float | None = None,
    strategies: Mapping[str, OwnRule | None] | None = None,
    utility: OwnRule | None = None,
    relaying: OwnRule | None = None,
    negotiate: bool = False,
    lying: bool = False,
    trials: int | None = None,
    episodes: int | None = None,
    paired: bool = False,
    paired_by: str | None = None,
    outage: float | None = None,
    measure: OwnRules | None = None,
    seed: int | None = None,
    overrides: Mapping[str, object] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    raw: str | os.PathLike[str] | None = None,
    plot: str | os.PathLike[str] | None = None,
    show: str | Sequence[str] | None = None,
    map: bool | None = None,
    progress: bool = True,
    on_row: Callable[[Row], object] | None = None,
) -> list[Row]:
    """The means of each scheme at each value of one key of the scenario, as rows for `pandas.DataFrame`.

    With a mapping of keys to their values in place of `key` and `values`, every combination is run, and each row has
    its own as `vary`. The other arguments are the flags of `relaymarket study`; `overrides` is its `--set`. `schemes`
    and `measure` may map labels to functions, and `strategies` maps users' names to theirs. `on_row` gets each row as
    soon as it is known.

    >>> rows = run_study("fading", "users", [2, 10], schemes=["ksbs", "vcg"], trials=1000)
    >>> [(row["value"], row["scheme"], round(row["revenue"])) for row in rows]
    [(2, 'ksbs', 4), (2, 'vcg', 1), (10, 'ksbs', 17), (10, 'vcg', 15)]
    """
    varied = _read_varied(key, values)
    count = _read_trials(trials, episodes)
    seed = None if seed is None else read_count("seed", seed, 0, 2**128)
    jobs = None if jobs is None else read_count("jobs", jobs, 1, MAX_JOBS)
    if jobs and scheduler:
        raise BadInput("--jobs limits this machine's cores, which --scheduler does not use. Give only one.")
    if plot is None and (show or map):
        raise BadInput(f"--{'show' if show else 'map'} says what to draw. Add --plot FILE.")
    settings = read_grid(
        scenario,
        varied,
        {**(overrides or {}), **({"relay.negotiate": True} if negotiate else {})},
        seed,
        price=price,
        schemes=schemes,
        strategies=strategies,
        utility=utility,
        relaying=relaying,
    )
    shown = [name.strip() for name in show.split(",")] if isinstance(show, str) else list(show or ())
    asked = Asked(
        episodes=episodes is not None,
        paired=bool(paired) or paired_by is not None,
        paired_by=paired_by,
        outage=None if outage is None else read_number("outage", outage, 0, 1e3),
        own_measures=load_measures(measure),
        counts_rates="rates" in shown,
        raw_columns=() if raw is None else raw_columns(settings, episodes is not None),
    )
    _refuse_clashes(settings, asked, count, bool(lying))
    if plot is not None:
        from relaymarket.study.figure import plan_figure

        figure = plan_figure(Path(plot), settings, asked, bool(lying), shown, map)
    write_raw = raw_writer(None if raw is None else Path(raw), asked.raw_columns)
    warn_of_settings(settings, asked.episodes)
    if sum(_work(setting, asked, lying) for setting in settings) * count < WORTH_WORKERS:
        jobs = 1

    rows, drawn_rows = [], []
    points = (setting.point for setting in settings for _ in setting.schemes)
    with (
        on_cores(jobs) if scheduler is None else on_scheduler(scheduler) as runner,
        progress_bar("Trials", hidden=not progress) as advance,
    ):
        for row in sweep(settings, count, bool(lying), runner, advance, asked, write_raw):
            point = next(points)
            drawn_rows.append(row | {"vary": point})
            row.pop("rates", None)
            rows.append(row if isinstance(key, str) else {"value": row["value"], "vary": dict(point), **row})
            if on_row:
                on_row(rows[-1])
    _warn_of_rejections(rows, settings[0])
    if plot is not None:
        figure.draw(drawn_rows, count)
    return rows


def _read_varied(key: Any, values: Any) -> dict[str, list[Any]]:
    if not isinstance(key, str) and not (isinstance(key, Mapping) and key and values is None):
        raise BadInput('give a key and its values, or only a mapping such as {"users": [2, 5], "relay.cost": [0, 1]}.')
    varied = {}
    for name, given in ({key: values} if isinstance(key, str) else key).items():
        varied[name] = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
        if not varied[name]:
            remedy = f"Give a list of the values that {name} takes, such as [10, 20, 30]."
            raise BadInput(f"values is {given!r:.40}. {remedy}")
    return varied


def _read_trials(trials: int | None, episodes: int | None) -> int:
    if episodes is None:
        return read_count("trials", TRIALS if trials is None else trials, 1, MAX_TRIALS)
    if trials is not None:
        raise BadInput("--episodes takes the place of --trials. Give only one; --rounds sets an episode's length.")
    return read_count("episodes", episodes, 1, MAX_TRIALS)


def _refuse_clashes(settings: list[Setting], asked: Asked, trials: int, lying: bool) -> None:
    if lying and any(setting.model.negotiate for setting in settings):
        raise BadInput("--lying tries false reports, and a negotiation has none. Leave out --lying or --negotiate.")
    if lying and any(setting.relays for setting in settings):
        raise BadInput("--lying tries false reports to one relay. Leave it out, or choose one: --set only_relay=NAME.")
    if lying and asked.episodes:
        raise BadInput("--lying tries false reports in single rounds. Leave out --lying or --episodes.")
    if trials == 1 and not asked.episodes and any(setting.is_random for setting in settings):
        raise BadInput("one trial of random channels has no standard error. Give --trials 2 or more.")
    keys = list(settings[0].point)
    if asked.paired_by is not None and asked.paired_by not in keys:
        raise BadInput(f"--paired-by {asked.paired_by}: that key is not varied. Name {' or '.join(keys)}.")
    if asked.paired_by == "users" and not asked.episodes:
        raise BadInput("--paired-by users: different numbers of users share no trials. Compare the means.")


def _warn_of_rejections(rows: list[Row], setting: Setting) -> None:
    for scheme in setting.schemes:
        if scheme.rule and (most := max(column(rows, scheme.name, "rejected"))):
            log.warning(
                "On a network users would reject up to %.3g grants of %s in a mean round, as costing more than they "
                "are worth. The other means count them as paid.",
                *(most, scheme.name),
            )


def _work(setting: Setting, asked: Asked, lying: bool) -> int:
    """Of one trial or episode."""
    share = (1 if setting.model.is_papers else OTHER_MODEL_COST) + RAW_COST * bool(asked.raw_columns)
    market = share * len(setting.scenario.names) + OWN_RULE_COST * (setting.has_own_rules or asked.episodes)
    market += NEGOTIATION_COST * setting.model.negotiate
    market *= TURNS_COST * len(setting.relays) or 1
    rounds = setting.scenario.rounds if asked.episodes else 1
    return market * rounds * len(setting.schemes) * (1 + SEARCH.lies * lying)
