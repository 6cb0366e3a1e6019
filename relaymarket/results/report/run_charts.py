"""The whole run in pictures, with rounds along the bottom."""

import numpy as np

from protocol.text import counted, natural_order
from relay_game.market import Floats
from relaymarket.results.report.axis import Axis, fitted_axis, linear_axis
from relaymarket.results.report.chart import COLOURS, Chart
from relaymarket.results.report.history import History
from relaymarket.results.report.reading import Reading

MOST_ROWS = 30
FLAG_ROOM = 0.05  # of the chart's width; a change of terms that comes sooner after another gets no number
ROW_HEIGHT, LEAST_SHARE = 0.8, 0.2  # Whatever happened in a bin at all gets at least this share of the row.
STATE_LOOKS = {"accepted": "sky", "absent": "pale", "silent": "orange", "rejected": "vermilion"}
STATE_MARKS = {"silent": "triangle", "rejected": "cross"}


def round_axis(last: int) -> Axis:
    return linear_axis("Round", 0.5, last + 0.5, whole=True)


def time_charts(run: Reading) -> list[Chart]:
    history, units = run.history, run.units
    prices = {"price": "Chosen price", "clearing_price": "Clearing price"}
    charts = [
        _measure_chart(history, "Price", units.price, "vermilion", prices),
        _measure_chart(history, "k", "Share of the ideal surplus", "blue", {"k": ""}),
        grants_chart(run, coloured_users(run), "Accepted grants"),
        _measure_chart(history, "Revenue", units.value, "blue", {"revenue": ""}),
    ]
    charts[1].y = linear_axis(charts[1].y.title, 0, 1.06)
    if len(run.users) > len(COLOURS):  # A stack of many users hides each single grant.
        grants = {"mean_grant": "Mean of the buyers", "largest_grant": "Largest"}
        charts.append(_measure_chart(history, "One user's grant", f"Power ({units.power})", "blue", grants))
    for chart in charts:
        _mark_changes(chart, run)
    return charts


def _measure_chart(history: History, title: str, unit: str, colour: str, labels: dict[str, str]) -> Chart:
    """One measure or two. The second is dotted and has no band, since two bands would hide each other."""
    first, *others = labels
    low, mean, high = (np.repeat(line, 2) for line in history.range_of(first))
    dotted = {other: np.repeat(history.range_of(other).mean, 2) for other in others}
    chart = Chart(title, round_axis(history.last), fitted_axis(unit, mean, high, *dotted.values()))
    if history.width > 1:
        chart.area(history.steps(), low, high, f"{colour} faint")
    chart.line(history.steps(), mean, colour, labels[first])
    for other, line in dotted.items():
        chart.line(history.steps(), line, "black dotted", labels[other])
    return chart


def coloured_users(run: Reading) -> list[str]:
    """The users who bought most, in the order of their colours."""
    largest = sorted(run.users, key=lambda user: -user.power)[: len(COLOURS)]
    return sorted((user.name for user in largest), key=natural_order)


def grants_chart(run: Reading, named: list[str], title: str) -> Chart:
    """The power that each of the named users bought, and all the others together."""
    history = run.history
    layers = [(name, history.power([name]), colour) for name, colour in zip(named, COLOURS, strict=False)]
    if others := [user.name for user in run.users if user.name not in named]:
        layers.append((_others(others), history.power(others), "pale"))
    budget, offered, sold = (history.range_of(measure).mean for measure in ("budget", "offered", "sold"))
    if run.everyone.rejected or run.everyone.silent:
        layers.append(("Offered, not accepted", np.maximum(offered - sold, 0), "vermilion faint"))

    y = linear_axis(f"Power ({run.units.power})", 0, 1.06 * np.nanmax([budget, offered]))
    chart = Chart(title, round_axis(history.last), y)
    floor = np.zeros(2 * history.bins)
    for label, power, look in layers:
        ceiling = floor + np.repeat(power, 2)
        chart.area(history.steps(), floor, ceiling, look, label)
        floor = ceiling
    chart.line(history.steps(), np.repeat(budget, 2), "black thin", "Budget")
    return chart


def _mark_changes(chart: Chart, run: Reading) -> None:
    """Each change of the terms gets a line, and the number that it has in their table."""
    for number, (first_round, _) in enumerate(run.terms.periods[1:], 1):
        edge = first_round - 0.5
        chart.upright(edge, "grey thin dashed", "The terms change" if number == 1 else "")
        if not chart.flags or edge - chart.flags[-1][0] >= FLAG_ROOM * run.history.last:
            chart.flags.append((edge, str(number)))


def verdict_chart(run: Reading) -> Chart:
    """A row for each user. Among many, only those who missed or declined a round get one, and the rest share one."""
    history, named = run.history, run.users
    if len(named) > MOST_ROWS:
        named = [user for user in run.by_problems()[: MOST_ROWS - 1] if user.accepted < history.rounds]
    names = sorted((user.name for user in named), key=natural_order)
    rows = [(name, [name]) for name in names]
    if others := [user.name for user in run.users if user.name not in names]:
        rows.append((_others(others) if names else f"All {len(others):,}", others))

    ticks = [(place, label) for place, (label, _) in enumerate(rows)]
    chart = Chart("", round_axis(history.last), Axis("", len(rows) - 0.5, -0.5, ticks))
    shares = [history.shares(users) for _, users in rows]
    tables = {state: np.array([row[state] for row in shares]) for state in STATE_LOOKS}  # rows by bins
    heights = {state: np.where(table > 0, np.maximum(table, LEAST_SHARE), 0.0) for state, table in tables.items()}
    scale = ROW_HEIGHT / np.maximum(sum(heights.values()), 1.0)
    floor = np.arange(len(rows))[:, None] + np.full(history.bins, ROW_HEIGHT / 2)
    for state, look in STATE_LOOKS.items():
        ceiling = floor - heights[state] * scale
        label = f"{state.capitalize()} ({getattr(run.everyone, state):,})"
        chart.area(*_blocks(history.edges, floor, ceiling), look, "" if state in STATE_MARKS else label)
        if state in STATE_MARKS:
            row, place = np.nonzero(heights[state])
            middles = (history.edges[place] + history.edges[place + 1]) / 2
            chart.marks(middles, row, STATE_MARKS[state], "black" if state == "rejected" else look, label)
        floor = ceiling
    _mark_changes(chart, run)
    return chart


def _blocks(edges: Floats, floor: Floats, ceiling: Floats) -> tuple[Floats, Floats, Floats]:
    """The x, bottom and top of an area that has a block for each stretch of equal bins in each row."""
    points = []
    for bottom, top in zip(floor, ceiling, strict=True):
        starts = np.flatnonzero((np.diff(bottom, prepend=np.nan) != 0) | (np.diff(top, prepend=np.nan) != 0))
        for start, stop in zip(starts, [*starts[1:], len(bottom)], strict=True):
            if top[start] != bottom[start]:
                points += [(edges[edge], bottom[start], top[start]) for edge in (start, stop)] + [(np.nan,) * 3]
    x, low, high = np.reshape(points, (-1, 3)).T
    return x, low, high


def _others(names: list[str]) -> str:
    return counted(len(names), "other", thousands=",")
