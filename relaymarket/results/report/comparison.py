"""Several runs side by side on one page."""

import os
import re
from collections.abc import Callable
from math import isfinite, nan
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from protocol.errors import BadInput
from protocol.terms import Terms
from protocol.text import natural_order
from relaymarket.output_files import PAGE, check_own_kind
from relaymarket.results.folder import RunFolder
from relaymarket.results.pages.sentences import short_names
from relaymarket.results.relay_folders import relay_runs
from relaymarket.results.report.axis import Axis, fitted_axis, linear_axis
from relaymarket.results.report.chart import Chart, series
from relaymarket.results.report.page import write_page
from relaymarket.results.report.reading import Reading
from relaymarket.results.report.run_charts import round_axis
from relaymarket.results.report.stored_scenario import Units

MOST_LINES = 12  # That many have looks of their own.
MOST_DIFFERENCES = 12
MOST_USERS = 300

# What a scenario means by leaving out one of the market's terms.
_RELAY_TERMS = "price", "scheme", "open_book", "reprice_every", "cost", "negotiate"
DEFAULTS = {f"relay.{term}": getattr(Terms(), term) for term in _RELAY_TERMS}
DEFAULTS |= {"utility": Terms().utility, "relaying": Terms().relaying}

Runs = dict[str, Reading]  # by their names on the page


class ComparedTotal(NamedTuple):
    title: str
    unit: str
    total: Callable[[Reading], float]

    def means(self, runs: Runs) -> list[float]:
        """For each run, the mean over its rounds."""
        return [self.total(run) / run.history.rounds if run.history.rounds else nan for run in runs.values()]


class Sweep(NamedTuple):
    """The one number in which a series of runs differs."""

    title: str
    values: list[float]


def compared_totals(units: Units, promised: bool = False) -> list[ComparedTotal]:
    remark = ", as promised" if promised else ""
    return [
        ComparedTotal("Revenue", units.value, lambda run: run.history.total("revenue")),
        ComparedTotal(f"Users' surplus{remark}", units.value, lambda run: run.everyone.surplus),
        ComparedTotal(f"Sum-rate{remark}", "bit/s/Hz", lambda run: run.everyone.rate),
        ComparedTotal("Price", units.price, lambda run: run.history.total("price")),
        ComparedTotal("Power sold", units.power, lambda run: run.history.total("sold")),
        ComparedTotal("k", "share of the ideal surplus", lambda run: run.history.total("k")),
    ]


def runs_within(folder: Path) -> list[Path]:
    """The runs of a series, given the folder that holds them and is no run itself. Each relay's run counts as one."""
    if not folder.is_dir() or RunFolder(folder).holds_run():
        return []
    inside = sorted((path for path in folder.iterdir() if path.is_dir()), key=lambda path: natural_order(path.name))
    runs = [run for path in inside for run in relay_runs(path).values() or [RunFolder(path)]]
    return [run.path for run in runs if run.holds_run()]


def write_comparison(paths: list[Path], out: Path, keys: Path | None = None, **rules: str | None) -> Runs:
    folders = [RunFolder.open(path) for path in paths]
    names = _names([path.resolve() for path in paths])
    check_own_kind(out, PAGE, "--out")
    runs = {name: Reading(folder, keys, None, **rules) for name, folder in zip(names, folders, strict=True)}

    all_units = {run.units for run in runs.values()}
    values = {units.value for units in all_units}
    units = (
        next(iter(all_units))
        if len(all_units) == 1
        else Units(value=values.pop() if len(values) == 1 else "each run's utility")
    )
    promised = any(run.has_radio for run in runs.values())
    measures, differences = compared_totals(units, promised), _differences(runs)
    swept = _sweep_of(differences)
    by_name = [{user.name: user for user in run.users} for run in runs.values()]
    users = sorted({name for totals in by_name for name in totals}, key=natural_order)
    write_page(
        out,
        "comparison.html",
        runs=runs,
        units=units,
        measures=measures,
        promised=promised,
        differences=[(key, _as_texts(values)) for key, values in differences.items()][:MOST_DIFFERENCES],
        more_differences=max(0, len(differences) - MOST_DIFFERENCES),
        swept=swept,
        charts=[_sweep_chart(runs, measure, swept) if swept else _bar_chart(runs, measure) for measure in measures],
        course=time_charts(runs, units),
        most_lines=MOST_LINES,
        users={name: [totals.get(name) for totals in by_name] for name in users[:MOST_USERS]},
        more_users=max(0, len(users) - MOST_USERS),
    )
    return runs


def _names(paths: list[Path]) -> list[str]:
    """Each path from the folder that holds them all."""
    if twice := [path for path in paths if paths.count(path) > 1]:
        raise BadInput(f"{twice[0]} is named twice. Name each run once.")
    home = os.path.commonpath([path.parent for path in paths])
    return [str(path.relative_to(home)).removesuffix("/ledger.sqlite") for path in paths]


def _differences(runs: Runs) -> dict[str, list[Any]]:
    """The keys on which the runs' scenarios differ, with each run's value."""
    settings = [run.settings and DEFAULTS | run.settings for run in runs.values()]
    known = [each for each in settings if each]
    names = {key for each in known for key in each if key.startswith("users.") and key.endswith(".name")}
    # A user that some runs lack would differ in every key, and the number of users says enough.
    not_shared = {name.removesuffix(".name") for name in names if not all(name in each for each in known)}
    keys = dict.fromkeys(key for each in known for key in each if key.rpartition(".")[0] not in not_shared)
    differing = [key for key in keys if any(each.get(key) != known[0].get(key) for each in known)]
    return {key: [each.get(key, "default") if each else "unknown" for each in settings] for key in differing}


def _as_texts(values: list[Any]) -> list[str]:
    return short_names([str(value) for value in values], longest=40)


def _sweep_of(differences: dict[str, list[Any]]) -> Sweep | None:
    if len(differences) != 1:
        return None
    [(title, values)] = differences.items()
    texts = [str(value) for value in values]
    if title.endswith(".price") and all(text == "optimal" or text.endswith("x") for text in texts):
        title += " (× the optimal)"
        texts = ["1" if text == "optimal" else text.removesuffix("x") for text in texts]
    try:
        numbers = [float(text) for text in texts]
    except ValueError:
        return None
    return Sweep(title, numbers) if all(map(isfinite, numbers)) and len(set(numbers)) == len(numbers) > 2 else None


def _sweep_chart(runs: Runs, measure: ComparedTotal, sweep: Sweep) -> Chart:
    x, means = np.array(sorted(zip(sweep.values, measure.means(runs), strict=True))).T
    margin = 0.04 * (x[-1] - x[0])
    across = linear_axis(sweep.title, x[0] - margin, x[-1] + margin, whole=all(x % 1 == 0))
    chart = Chart(measure.title, across, fitted_axis(measure.unit, means))
    chart.line(x, means, "blue")
    chart.marks(x, means, "dot", "blue")
    return chart


def _bar_chart(runs: Runs, measure: ComparedTotal) -> Chart:
    means = measure.means(runs)
    known = [0.0, *filter(isfinite, means)]
    across = linear_axis(measure.unit, 1.06 * min(known), 1.06 * max(known))
    chart = Chart(measure.title, across, Axis("", len(runs) - 0.5, -0.5, list(enumerate(_endings(list(runs))))))
    for place, mean in enumerate(means):
        if isfinite(mean):
            look = series(place) if len(runs) <= MOST_LINES else "blue"
            chart.area(np.array([0, mean]), np.full(2, place + 0.35), np.full(2, place - 0.35), look)
    return chart


def _endings(names: list[str]) -> list[str]:
    """The names without the words that they all start with, since a bar has little room for its name.

    >>> _endings(["relay.scheme=nash", "relay.scheme=none"])
    ['nash', 'none']
    """
    start = names[0] if names else ""
    while not all(name.startswith(start) for name in names):
        start = start[:-1]
    shared = re.match(r"(?:.*[=_/ ])?", start)
    return [name[shared.end() if shared else 0 :] or name for name in names]


def time_charts(runs: Runs, units: Units) -> list[Chart]:
    shown = {name: run.history for name, run in list(runs.items())[:MOST_LINES]}
    last = max(history.last for history in shown.values())
    charts = []
    for measure, title, unit in (
        ("price", "Price", units.price),
        ("k", "k", "Share of the ideal surplus"),
        ("sold", "Power sold", units.power),
        ("revenue", "Revenue", units.value),
    ):
        lines = {name: np.repeat(history.range_of(measure).mean, 2) for name, history in shown.items()}
        chart = Chart(title, round_axis(last), fitted_axis(unit, *lines.values()))
        for place, (name, line) in enumerate(lines.items()):
            chart.line(shown[name].steps(), line, series(place), name)
        charts.append(chart)
    return charts if last > 1 else []
