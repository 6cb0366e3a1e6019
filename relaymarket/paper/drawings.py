"""The figures. Each is drawn from the rows that are written beside it as CSV."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MultipleLocator, NullLocator, PercentFormatter

from relay_game import PAPER_SCHEMES, SCHEMES
from relaymarket.paper.fading_network import CLEARED
from relaymarket.paper.imperfect_knowledge import NETWORKS, PILOTS
from relaymarket.paper.rival_markets import MARKETS, USERS
from relaymarket.results.pages import figures
from relaymarket.study.labels import AXIS_NAMES
from relaymarket.study.plot import CONFIDENCE, draw_measure
from relaymarket.study.sweep import Row, column

RELAY_POWER = "Relay power (dB)"
PHONE_WIDTH, PHONE_PANEL_HEIGHT, LEGEND_LINE_HEIGHT = 4.2, 3.0, 0.22  # inches
_CAPTION: dict[str, Any] = {"textcoords": "offset points", "ha": "center"}


@figures.style()
def supply_and_demand(rows: Sequence[Row], against: str) -> Figure:
    figure, panels = figures.panels(3)
    for axes, measure in zip(panels, ("price", "sold", "revenue"), strict=True):
        draw_measure(axes, rows, measure, against)
    return figure


@figures.style()
def rate_and_fairness(rows: Sequence[Row]) -> Figure:
    figure, panels = figures.panels(2, height=4)
    for axes, measure in zip(panels, ("sum_rate", "rate_spread"), strict=True):
        draw_measure(axes, rows, measure, RELAY_POWER)
        powers, means = column(rows, CLEARED, "value"), column(rows, CLEARED, measure)
        axes.errorbar(powers, means, label="KSBS at the clearing price", **figures.series(3))
    return _with_legend(figure, panels[0])


@figures.style()
def network_map(rows: Sequence[Row]) -> Figure:
    figure, (axes,) = figures.panels(height=4)
    for index, row in enumerate(rows):
        colour = figures.COLOURS[index]
        sender, destination = (row["x"], row["y"]), (row["destination_x"], row["destination_y"])
        axes.plot(*zip(sender, (0, 0), destination, strict=True), color=colour, linewidth=1)
        for name, place, marker in ("User", sender, "o"), ("Destination", destination, "s"):
            axes.plot(*place, color=colour, marker=marker, markersize=9)
            axes.annotate(f"{name} {row['user']}", place, (0, 9 if place[1] >= 0 else -17), **_CAPTION)
    axes.plot(0, 0, color=figures.BLACK, marker="^", markersize=12)
    axes.annotate("Relay", (0, 0), (0, 12), **_CAPTION)
    axes.set(xlabel="x (units of distance)", ylabel="y (units of distance)", aspect="equal")
    axes.set(xlim=(-17, 8), ylim=(-4.5, 4.5))
    return figure


@figures.style()
def price_sweep(rows: Sequence[Row]) -> Figure:
    figure, panels = figures.panels(3, height=3.7)
    for axes, measure in zip(panels, ("sold", "revenue", "sum_rate"), strict=True):
        for scheme in PAPER_SCHEMES:
            if SCHEMES[scheme].voluntary or measure != "revenue":
                _draw_scheme(axes, rows, scheme, measure, AXIS_NAMES["price"])
    return _with_legend(figure, panels[0])


@figures.style()
def power_sweep(rows: Sequence[Row]) -> Figure:
    figure, (rates, prices) = figures.panels(2, height=3.7)
    for scheme in PAPER_SCHEMES:
        _draw_scheme(rates, rows, scheme, "sum_rate", RELAY_POWER)
    _draw_scheme(prices, rows, "ksbs", "price", RELAY_POWER)
    for axes in rates, prices:
        axes.xaxis.set_major_locator(MultipleLocator(5))
    return _with_legend(figure, rates)


@figures.style()
def stale_price(rows: Sequence[Row]) -> Figure:
    figure, panels = figures.panels(2, 2)
    titles = {
        "revenue_change": "Relay's revenue, change (%)",
        "surplus_change": "Users' surplus, change (%)",
        "sum_rate_change": "Sum-rate, change (%)",
        "bargaining": "Rounds with k < 1 (%)",
    }
    for axes, (measure, title) in zip(panels, titles.items(), strict=True):
        for index, users in enumerate(sorted({row["users"] for row in rows})):
            points = [
                (row["correlation"], 100 * row[measure], 100 * CONFIDENCE * row.get(f"{measure}_se", 0))
                for row in rows
                if row["users"] == users
            ]
            correlations, means, errors = zip(*points, strict=True)
            axes.errorbar(correlations, means, errors, label=f"{users} users", elinewidth=0.8, **figures.series(index))
        axes.set(xlabel="Correlation with the channels that set the price", ylabel=title, xlim=(1.03, -0.03))
    return _with_legend(figure, panels[0])


@figures.style()
def misreporting(rows: Sequence[Row]) -> Figure:
    figure, (axes,) = figures.panels(height=3.8)
    users, low, median, high = (
        [row[name] for row in rows] for name in ("users", "lower_quartile", "median", "upper_quartile")
    )
    axes.plot(users, median, label="Median", **figures.series(0))
    axes.fill_between(users, low, high, color=figures.SKY, alpha=0.3, linewidth=0, label="Middle half of the draws")
    axes.set(xscale="log", yscale="log", xlabel="Number of users", ylabel="Surplus gained by the best lie (%)")
    axes.set_xticks(users, map(str, users))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}"))
    axes.legend()
    return figure


@figures.style()
def rival_markets(rows: Sequence[Row]) -> Figure:
    figure, panels = figures.panels(3, height=4, sharey=True)
    height = 0.8 / len(USERS)
    for axes, measure in zip(panels, ("revenue", "surplus", "lying_gain"), strict=True):
        for index, users in enumerate(USERS):
            shown = [row for row in rows if row["users"] == users]
            axes.barh(
                [place - 0.4 + (index + 0.5) * height for place in range(len(shown))],
                [row[measure] for row in shown],
                height,
                xerr=[CONFIDENCE * row[f"{measure}_se"] for row in shown],
                error_kw={"elinewidth": 0.8},
                color=(figures.BLUE, figures.ORANGE)[index],
                label=f"{users} users",
            )
        axes.set_xlabel(AXIS_NAMES[measure])
        axes.grid(False, axis="y")
    panels[0].set_yticks(range(len(MARKETS)), list(MARKETS))
    panels[0].invert_yaxis()
    panels[2].xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return _with_legend(figure, panels[0])


@figures.style()
def utilities(rows: Sequence[Row]) -> Figure:
    figure, panels = figures.panels(2, height=3.7)
    for index, market in enumerate(dict.fromkeys(row["market"] for row in rows)):
        shown = [row for row in rows if row["market"] == market]
        for axes, measure in zip(panels, ("sum_rate", "gap"), strict=True):
            line: dict[str, Any] = figures.series(index) | {"markerfacecolor": "none"}
            axes.plot([row["power_db"] for row in shown], [row[measure] for row in shown], label=market, **line)
    panels[0].set(xlabel=RELAY_POWER, ylabel=AXIS_NAMES["sum_rate"])
    panels[1].set(xlabel=RELAY_POWER, ylabel="Short of the optimum")
    panels[1].yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, handlelength=3)
    return figure


@figures.style()
def imperfect_knowledge(rows: Sequence[Row]) -> Figure:
    figure, panels = figures.panels(3, height=3.7)
    titles = {
        "surplus": "Users' surplus, of that with\nperfect knowledge",
        "revenue": "Relay's revenue, of that with\nperfect knowledge",
        "worse_off": "Buyers left worse off\nthan by staying out",
    }
    for axes, (measure, title) in zip(panels, titles.items(), strict=True):
        for index, (network, name) in enumerate(NETWORKS.items()):
            shown = [row for row in rows if row["network"] == network]
            means, errors = [row[measure] for row in shown], [CONFIDENCE * row[f"{measure}_se"] for row in shown]
            axes.errorbar(PILOTS, means, errors, label=name, elinewidth=0.8, **figures.series(index))
        axes.set(xscale="log", xlabel="Pilots", ylabel=title)
        axes.set_xticks(PILOTS, map(str, PILOTS), fontsize="small")
        axes.xaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return _with_legend(figure, panels[0])


DRAWINGS: dict[str, Callable[[Sequence[Row]], Figure]] = {
    "relay-power": partial(supply_and_demand, against=RELAY_POWER),
    "sum-rate-and-fairness": rate_and_fairness,
    "variance-of-f": partial(supply_and_demand, against="Variance of f (mean gain to the relay)"),
    "number-of-users": partial(supply_and_demand, against="Number of users"),
    "static-map": network_map,
    "static-price": price_sweep,
    "static-power": power_sweep,
    "stale-price": stale_price,
    "misreporting": misreporting,
    "rival-markets": rival_markets,
    "utilities": utilities,
    "pilots": imperfect_knowledge,
}


@figures.style()
def stack_for_a_phone(figure: Figure) -> None:
    """Put the panels under one another in a narrow figure, whose text then keeps its size on a small screen."""
    grid = figure.add_gridspec(len(figure.axes), 1)
    for place, axes in enumerate(figure.axes):
        axes.set_subplotspec(grid[place])
        axes.set_aspect("auto")
        axes.tick_params(labelleft=True)
    height = PHONE_PANEL_HEIGHT * len(figure.axes)
    if figure.legends:
        figure.legends.clear()
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper center", handlelength=3)
        height += LEGEND_LINE_HEIGHT * len(labels)
    figure.set_size_inches(PHONE_WIDTH, height)
    figure.set_layout_engine("constrained")


def _draw_scheme(axes: Axes, rows: Sequence[Row], scheme: str, measure: str, against: str) -> None:
    line = figures.series(PAPER_SCHEMES.index(scheme))
    del line["marker"]
    axes.plot(column(rows, scheme, "value"), column(rows, scheme, measure), label=SCHEMES[scheme].title, **line)
    axes.set(xlabel=against, ylabel=AXIS_NAMES[measure])


def _with_legend(figure: Figure, axes: Axes) -> Figure:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, handlelength=3)
    return figure
