"""One round in pictures: what the relay could have earned, and what the users got."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from relay_game import ideal_power, revenue, solve, surplus
from relay_node.records import Entry, Round
from relaymarket.pages import figures
from relaymarket.pages.figures import BLACK, BLUE, GREY, VERMILION
from relaymarket.report.units import Units

MOST_NAMED = 6
LINEAR_SPAN = 50  # prices further apart than this factor get a log axis
LOWEST_PRICE = 1e-100  # on a log axis
FLAT = 1e-3  # a gain below this share of d would not show on an axis of utility

IDEAL: dict[str, Any] = {"marker": "o", "ms": 10, "mfc": "none", "color": BLACK, "ls": "", "clip_on": False}
GRANT: dict[str, Any] = {"marker": "D", "ms": 5, "color": BLACK, "ls": "", "clip_on": False}
BELOW: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.19), "columnspacing": 1.2}


@figures.style()
def market_figure(record: Round, units: Units, coloured: list[str]) -> Figure:
    """`coloured` are the users that have a colour in the run's other figures, and keep it here if they can."""
    figure, (left, right) = figures.panels(2, height=4.3)
    _draw_revenue(left, record, units)
    _draw_bargain(right, record, coloured)
    return figure


def _draw_revenue(axes: Axes, record: Round, units: Units) -> None:
    a, b = [entry.a for entry in record.users], [entry.b for entry in record.users]
    best = solve(a, b, record.budget)
    limits = sorted(entry.b for entry in record.users if entry.a and entry.b)  # above its b a user buys nothing
    marks = [price for price in (record.price, record.clearing_price, best.price) if price >= LOWEST_PRICE]
    highest = max(marks + limits[-1:], default=1.0)
    if highest > LINEAR_SPAN * min(marks, default=highest):
        axes.set_xscale("log")
        grid = np.geomspace(min(marks) / 10, highest * 1.5, 400)
    else:
        grid = np.linspace(0, highest * 1.05, 400)
    corners = [price for price in marks + limits[-200:] if price >= grid[0]]
    prices = np.union1d(grid, corners)
    axes.plot(prices, revenue(a, b, record.budget, prices), color=BLUE)

    def mark(name: str, price: float, **line: Any) -> float:
        place = max(price, grid[0])
        label = f"{name} {price:.4g}" + (" (off the scale)" if place > price else "")
        axes.axvline(place, label=label, **line)
        return float(place)

    chosen = mark("Chosen price", record.price, color=VERMILION)
    mark("Clearing price", record.clearing_price, color=BLACK, linestyle=(0, (2, 3)))
    axes.plot(chosen, record.revenue, label=f"Earned: {record.revenue:.4g}", **GRANT)
    if limits:
        axes.plot(best.price, best.revenue, label=f"Peak: {best.revenue:.4g} at {best.price:.4g}", **IDEAL)
    axes.set(title=f"The relay's revenue in round {record.round}", ylim=(0, None if limits or record.revenue else 1))
    axes.set(xlabel=f"Price ({units.price})", ylabel="Revenue (SNR)")
    axes.legend(ncols=2, **BELOW)


def _draw_bargain(axes: Axes, record: Round, coloured: list[str]) -> None:
    """Every buyer's curve, scaled so that its ideal is at (1, 1). Fair grants then lie on one level, k."""
    a, b, grant = (np.array([getattr(entry, key) for entry in record.users]) for key in ("a", "b", "grant"))
    ideal = ideal_power(a, b, record.budget, record.price)
    best = surplus(a, b, record.price, ideal)
    buys = best > 0
    names = [entry.name for entry, buyer in zip(record.users, buys, strict=True) if buyer]
    a, b, grant, ideal, best = (column[buys, None] for column in (a, b, grant, ideal, best))
    shares = np.linspace(0, 1, 60) ** 2  # finer where the curves are steep
    heights = surplus(a, b, record.price, ideal * shares) / best
    many = len(names) > MOST_NAMED
    if many:
        curves = [np.column_stack([shares, row]) for row in heights]
        faint = max(0.1, min(0.6, 20 / len(names)))
        axes.add_collection(LineCollection(curves, colors=BLUE, linewidths=0.7, alpha=faint, rasterized=True))
        axes.plot([], color=BLUE, linewidth=0.7, label=f"{len(names):,} buyers")
    else:
        order = coloured if set(names) <= set(coloured) else names
        for name, row in zip(names, heights, strict=True):
            line: dict[str, Any] = {**figures.series(order.index(name)), "marker": ""}
            axes.plot(shares, row, label=figures.label(name, 12), **line)
    if names:
        axes.axhline(record.k, color=GREY, linewidth=1, label=f"k = {record.k:.4g}")
        axes.plot(1, 1, label="Ideal", **IDEAL)
        places = np.clip([grant / ideal, surplus(a, b, record.price, grant) / best], 0, 1.05)[..., 0]
        axes.plot(*places, label="Grant", rasterized=len(names) > 200, **GRANT)
        axes.legend(ncols=3, **BELOW)
    else:
        axes.text(0.5, 0.5, "Nobody buys at this price", ha="center", transform=axes.transAxes)
    axes.set(title=f"The users' bargain in round {record.round}", xlim=(0, 1.05), ylim=(0, 1.05))
    axes.set(xlabel="Power (share of the user's ideal)", ylabel="Surplus (share of the ideal surplus)")


@figures.style()
def utility_figure(entry: Entry, d: float | None, record: Round, units: Units) -> Figure:
    """A third of a page wide, so that these wrap in a narrow window. Without d it shows the gain over d."""
    reach = max(min(record.budget, 2.5 * entry.ideal) or record.budget, entry.grant)
    powers = np.union1d(reach * np.linspace(0, 1, 80) ** 2, [entry.ideal, entry.grant])
    gains = surplus(entry.a, entry.b, record.price, powers)
    if d and 0 < np.ptp(gains) < FLAT * d:
        d = None
    level = d or 0.0
    at_ideal, at_grant = level + surplus(entry.a, entry.b, record.price, [entry.ideal, entry.grant])

    figure = Figure(figsize=(3.3, 2.9), layout="constrained")
    axes = figure.subplots()
    axes.plot(powers, level + gains, color=BLUE)
    axes.plot(entry.ideal, at_ideal, label="Ideal", **IDEAL)
    axes.plot(entry.grant, at_grant, label="Grant", **GRANT)
    axes.plot([0, reach], [level, level], color=GREY, linestyle="--", linewidth=1, label="No relay")
    axes.set(xlabel=f"Power ({units.power})", ylabel="Gain over direct link (SNR)" if d is None else "Utility (SNR)")
    axes.margins(0.05, 0.1)
    axes.locator_params(nbins=4)
    axes.ticklabel_format(scilimits=(-3, 4))
    figure.legend(
        loc="outside upper right", ncols=3, handlelength=1.3, handletextpad=0.3, columnspacing=1, borderaxespad=0
    )
    return figure
