"""A run of several relays on one page: their prices over time, and who bought from whom."""

import logging
from pathlib import Path

import numpy as np

from protocol.errors import BadInput
from protocol.keys import keys_of_relay
from protocol.text import natural_order
from relay_game.market import Floats
from relaymarket.output_files import PAGE, check_own_kind
from relaymarket.results.relay_folders import relay_runs
from relaymarket.results.report.axis import fitted_axis, linear_axis
from relaymarket.results.report.chart import COLOURS, Chart, series
from relaymarket.results.report.comparison import MOST_LINES, MOST_USERS, Runs, compared_totals, time_charts
from relaymarket.results.report.history import History
from relaymarket.results.report.page import write_page
from relaymarket.results.report.reading import Reading
from relaymarket.results.report.run_charts import grants_chart
from relaymarket.results.report.stored_scenario import Units

log = logging.getLogger("relaymarket.runs")

PAUSE = 5  # A relay was down if a round came this many times later than it usually does, and a second later at least.


def write_relays(run: Path, out: Path, keys: Path | None = None, **rules: str | None) -> Runs:
    check_own_kind(out, PAGE, "--out")
    folders = relay_runs(run)
    lost = [name for name, folder in folders.items() if not folder.holds_run()]
    if len(lost) == len(folders):
        raise BadInput(f"{run} holds no run: no relay under relays/ has a ledger or receipts.")
    for name in lost:
        log.warning("%s is left out: %s has no ledger and no receipts.", name, folders[name].path)
    runs = {
        name: Reading(folders[name], keys and keys_of_relay(keys, name), None, **rules)
        for name in sorted(folders.keys() - lost, key=natural_order)
    }
    units = next(iter(runs.values())).units

    bought: dict[str, list[float]] = {}  # Each user's mean power from each relay.
    for place, reading in enumerate(runs.values()):
        for user in reading.users:
            bought.setdefault(user.name, [0.0] * len(runs))[place] = user.power / max(reading.history.rounds, 1)
    largest = sorted(bought, key=lambda name: -sum(bought[name]))
    coloured = sorted(largest[: len(COLOURS)], key=natural_order)
    write_page(
        out,
        "relays.html",
        name=run.resolve().name,
        runs=runs,
        lost=lost,
        units=units,
        # A relay's users get their rate and surplus from all the relays together.
        measures=[each for each in compared_totals(units) if each.title not in ("Users' surplus", "Sum-rate")],
        most_lines=MOST_LINES,
        course=[*_price_by_the_clock(runs, units), *time_charts(runs, units)],
        grants=[grants_chart(reading, coloured, name) for name, reading in runs.items() if reading.history.rounds > 1],
        bought={name: bought[name] for name in sorted(largest[:MOST_USERS], key=natural_order)},
        more_users=max(0, len(bought) - MOST_USERS),
    )
    return runs


def _price_by_the_clock(runs: Runs, units: Units) -> list[Chart]:
    """Each relay counts its own rounds, so only the time shows how one price answered another."""
    lines = {name: _timed_prices(run.history) for name, run in list(runs.items())[:MOST_LINES]}
    times = np.concatenate([time for time, _ in lines.values()])
    if len(times) <= 2 * len(lines):
        return []
    start, end = times.min(), times.max()
    prices = [price for _, price in lines.values()]
    chart = Chart("Price, by the clock", linear_axis("Seconds", 0, end - start), fitted_axis(units.price, *prices))
    for place, (name, (time, price)) in enumerate(lines.items()):
        chart.line(time - start, price, series(place), name)
    return [chart]


def _timed_prices(history: History) -> tuple[Floats, Floats]:
    """A point at each end of each bin, and a gap wherever the relay was down. Only a ledger knows the time."""
    first, _, last = history.range_of("time")
    is_known = (first > 0) & np.isfinite(last)
    time = np.column_stack([first, last])[is_known].ravel()
    price = np.repeat(history.range_of("price").mean[is_known], 2)
    waits = np.diff(time)
    usual = np.median(waits[1::2]) if len(waits) > 1 else 0.0
    pauses = np.flatnonzero(waits > max(PAUSE * usual * history.width, usual + 1)) + 1
    return np.insert(time, pauses, time[pauses]), np.insert(price, pauses, np.nan)
