"""The whole run in pictures, with rounds along the bottom."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from protocol.text import counted
from relay_game.market import Floats
from relaymarket.pages import figures
from relaymarket.pages.figures import BLACK, BLUE, GREY, ORANGE, SKY, VERMILION
from relaymarket.report.history import History, Range
from relaymarket.report.units import Units

MOST_STACKED = 6
MOST_ROWS = 20
LINEAR_SPAN = 1000  # values further apart than this factor get a log axis
MOST_DECADES = 60
PALE = "#cfcfcf"

BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
# Drawn in this order, so that nothing hides a rejection. Where a bin can hold several states, each has its lane.
MARKS: dict[str, tuple[float, dict[str, Any]]] = {
    "accepted": (0.0, {"marker": "o", "color": SKY, "ms": 5}),
    "absent": (0.27, {"marker": "s", "color": BLACK, "ms": 4, "mfc": "white"}),
    "silent": (-0.27, {"marker": "^", "color": ORANGE, "ms": 7, "mec": BLACK, "mew": 0.4}),
    "rejected": (0.0, {"marker": "X", "color": VERMILION, "ms": 10, "mec": BLACK, "mew": 0.4}),
}


@figures.style()
def timeline_figure(history: History, shown_round: int, units: Units) -> Figure:
    many_users = len(history.totals) > MOST_STACKED  # A stack of many users hides each single grant.
    heights = [4, 3, 5, *[3] * many_users, 3]
    figure, rows = figures.panels(rows=len(heights), height=2.0, sharex=True, height_ratios=heights)
    prices, ks, grants, *_, revenues = rows
    _draw_pair(prices, history, VERMILION, price="Chosen price", clearing_price="Clearing price")
    prices.set_ylabel(f"Price\n({units.price})")
    _draw_range(ks, history, history.range_of("k"), BLUE)
    ks.set(ylabel="k (share of\nthe ideal surplus)", ylim=(-0.05, 1.08))
    _draw_grants(grants, history)
    grants.set_ylabel(f"Grants\n({units.power})")
    if many_users:
        _draw_pair(rows[3], history, BLUE, mean_grant="Mean of the buyers", largest_grant="Largest")
        rows[3].set_ylabel(f"One grant\n({units.power})")
        rows[3].legend(**BESIDE)
    _draw_range(revenues, history, revenue := history.range_of("revenue"), BLUE)
    _fit_scale(revenues, revenue.mean, revenue.high)
    revenues.set_ylabel("Revenue\n(SNR)")
    prices.plot(
        shown_round,
        1.03,
        "v",
        color=BLACK,
        ms=7,
        clip_on=False,
        transform=prices.get_xaxis_transform(),
        label="Round in detail",
    )
    prices.legend(**BESIDE)
    _label_rounds(revenues, history)
    figure.align_ylabels()
    return figure


def _draw_range(axes: Axes, history: History, values: Range, colour: str, label: str = "") -> None:
    steps = _steps(history)
    low, mean, high = (np.repeat(line, 2) for line in values)
    if history.width > 1:
        axes.fill_between(steps, low, high, color=colour, alpha=0.25, linewidth=0.5)
    axes.plot(steps, mean, color=colour, label=label)


def _draw_pair(axes: Axes, history: History, colour: str, **labels: str) -> None:
    """Two measures. The second is dotted and has no band, since two bands would hide each other."""
    (first, first_label), (second, second_label) = labels.items()
    values, other = history.range_of(first), history.range_of(second).mean
    _draw_range(axes, history, values, colour, first_label)
    axes.plot(_steps(history), np.repeat(other, 2), ":", color=BLACK, linewidth=1.4, label=second_label)
    _fit_scale(axes, values.mean, values.high, other)


def _steps(history: History) -> Floats:
    """Both ends of each bin."""
    return np.repeat(history.edges, 2)[1:-1]


def _fit_scale(axes: Axes, *lines: Floats) -> None:
    """From 0, or logarithmic where the values span decades. A 0 among them stays on the axis."""
    values = np.concatenate(lines)
    positive = values[values > 0]
    if positive.size and positive.max() > LINEAR_SPAN * positive.min():
        top = np.log10(positive.max())
        bottom = max(np.floor(np.log10(positive.min())), np.floor(top) - MOST_DECADES)
        axes.set_yscale("symlog", linthresh=10**bottom, linscale=max(1, (top - bottom) / 4))
        axes.set_ylim(-(10**bottom) / 5, 10 ** (top + (top - bottom) / 15))
        stride = int(top - bottom) // 4 + 1
        axes.set_yticks([0, *10 ** np.arange(bottom, top, stride)])
        axes.minorticks_off()
    else:
        highest = positive.max() if positive.size else 1.0
        axes.set_ylim(-0.05 * highest, 1.08 * highest)


def coloured_users(history: History) -> list[str]:
    """The users who bought most, in the order of their colours."""
    return sorted(row["name"] for row in sorted(history.totals, key=lambda row: -row["grant"])[:MOST_STACKED])


def _draw_grants(axes: Axes, history: History) -> None:
    named = coloured_users(history)
    others = [row["name"] for row in history.totals if row["name"] not in named]
    layers: list[tuple[str, Floats, dict[str, Any]]] = [
        (figures.label(name, 20), history.power([name]), {"facecolor": colour})
        for name, colour in zip(named, figures.COLOURS, strict=False)
    ]
    if others:
        layers.append((_others(others), history.power(others), {"facecolor": PALE}))
    if history.counts["rejected"] or history.counts["silent"]:
        refused = np.maximum(history.range_of("offered").mean - history.range_of("sold").mean, 0)
        layers.append(("Offered, not accepted", refused, {"facecolor": "white", "edgecolor": GREY, "hatch": "////"}))
    steps, floor = _steps(history), np.zeros(2 * history.bins)
    for label, power, look in layers:
        ceiling = floor + np.repeat(power, 2)
        look = {"edgecolor": "white", "linewidth": 0.8 if history.bins <= 60 else 0, **look}
        axes.fill_between(steps, floor, ceiling, label=label, **look)
        floor = ceiling
    budget = np.repeat(history.range_of("budget").mean, 2)
    axes.plot(steps, budget, color=BLACK, linewidth=1.2, label="Budget")
    axes.set_ylim(0, 1.08 * np.nanmax([budget, floor]))
    axes.legend(reverse=True, labelspacing=0.3, **BESIDE)


@figures.style()
def verdict_figure(history: History) -> Figure:
    """A row for each user, or for the most declined and then one for the rest. A state that occurs at all is marked."""
    ranked = [row["name"] for row in history.by_problems()]
    named, others = sorted(ranked[:MOST_ROWS]), ranked[MOST_ROWS:]
    rows = [(figures.label(name, 24), history.states([name])) for name in named]
    if others:
        rows.append((_others(others), history.states(others)))
    heights = [0.9 + 0.32 * len(rows)] + [1.6] * bool(others)
    figure, panels = figures.panels(
        rows=len(heights), height=float(np.mean(heights)), sharex=True, height_ratios=heights
    )
    axes, middles = panels[0], (history.edges[:-1] + history.edges[1:]) / 2
    has_lanes = np.array([history.width > 1] * len(named) + [True] * bool(others))
    for state, (lane, look) in MARKS.items():
        row, place = np.nonzero([states[state] for _, states in rows])
        label = f"{state.capitalize()} ({history.counts[state]:,})"
        y = row + lane * has_lanes[row]
        axes.plot(middles[place], y, linestyle="", label=label, clip_on=False, rasterized=len(row) > 300, **look)
    axes.set_yticks(range(len(rows)), [label for label, _ in rows])
    axes.set(ylim=(len(rows) - 0.4, -0.6), ylabel="User")
    figure.legend(loc="outside upper center", ncols=len(MARKS), handletextpad=0.2)
    if others:
        _draw_head_counts(panels[1], history, middles)
    _label_rounds(panels[-1], history)
    return figure


def _draw_head_counts(axes: Axes, history: History, middles: Floats) -> None:
    states = history.states([row["name"] for row in history.totals])
    for state, (_, look) in MARKS.items():
        occurs = states[state] > 0
        axes.plot(middles[occurs], history.per_round(states[state])[occurs], linestyle="", clip_on=False, **look)
    axes.set(ylabel="Users in a round", ylim=(0, 1.1 * len(history.totals)))


def _others(names: list[str]) -> str:
    return counted(len(names), "other", thousands=",")


def _label_rounds(axes: Axes, history: History) -> None:
    axes.set(xlabel="Round", xlim=(history.edges[0], history.edges[-1]))
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.7g}"))
