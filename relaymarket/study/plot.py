"""One panel of a study: a measure as lines or as a map, or the distribution of the users' rates."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator, PercentFormatter

from relay_game import SCHEMES, Scheme
from relaymarket.results.pages import figures
from relaymarket.study.labels import AXIS_NAMES, value_name
from relaymarket.study.summary import RATE_EDGES
from relaymarket.study.sweep import Row

# These mean nothing for power that nobody would buy.
OF_TRADE = ("price", "sold", "revenue", "profit", "surplus", "k", "steps", "lying_gain", "rejected")
LEAST_FOR_CONTOURS = 5  # With fewer values along a side, a map's contours would be guesses.
CONFIDENCE = 1.96  # standard errors in a 95% interval


class Line(NamedTuple):
    label: str
    scheme: Scheme
    rows: list[Row]


def shows(scheme: Scheme, measure: str) -> bool:
    return scheme.voluntary or measure.removesuffix("_diff") not in OF_TRADE


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def draw_measure(
    axes: Axes, rows: Sequence[Row], measure: str, against: str, schemes: Collection[Scheme] = SCHEMES.values()
) -> None:
    """A line for each scheme in the rows."""
    lines = [Line(scheme.title, scheme, [row for row in rows if row["scheme"] == scheme.name]) for scheme in schemes]
    draw_lines(axes, lines, measure)
    axes.set(xlabel=against, ylabel=AXIS_NAMES[measure])


def draw_lines(axes: Axes, lines: Sequence[Line], measure: str) -> None:
    """With 95% confidence intervals, where the rows have errors."""
    every_value = [row["value"] for line in lines for row in line.rows]
    numeric = all(map(is_number, every_value))
    places = {str(value): value for value in every_value}
    shown = [index for index, line in enumerate(lines) if shows(line.scheme, measure)]
    drawn = []
    for index, (label, _, rows) in enumerate(lines):
        rows = [row for row in rows if row[measure] is not None]
        if not rows or index not in shown:
            continue
        style = _style(index)
        if numeric:
            rows.sort(key=lambda row: row["value"])
            values = [row["value"] for row in rows]
        else:
            # The lines' points stand side by side, so that none hides another.
            shift = 0.6 * ((shown.index(index) + 0.5) / len(shown) - 0.5)
            values = [list(places).index(str(row["value"])) + shift for row in rows]
            style["linestyle"] = ""
        means = [row[measure] for row in rows]
        errors = [CONFIDENCE * (row[f"{measure}_se"] or 0) for row in rows]
        axes.errorbar(values, means, errors, label=figures.label(label, longest=60), elinewidth=0.8, **style)
        drawn += means
    if measure == "lying_gain":
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    elif measure == "outage":
        # Papers show its tail on a logarithmic axis, on which a mean of 0 has no place.
        if _spans_decades([mean for mean in drawn if mean], decades=1):
            axes.set_yscale("log")
    elif _spans_decades(drawn):
        axes.set_yscale("log")
    if numeric:
        _scale(axes, "x", every_value)
    else:
        _name_places(axes, list(places.values()))


def draw_rates(axes: Axes, lines: Sequence[Line]) -> None:
    """Each line has one row, and shows the share of its users whose rate is at most x."""
    highest = 0.0
    for index, line in enumerate(lines):
        counts = line.rows[0]["rates"]
        shares = np.cumsum(counts)[:-1] / counts.sum()
        highest = max(highest, RATE_EDGES[np.searchsorted(shares[:-1], 0.999)])
        style: dict[str, Any] = _style(index) | {"markevery": (0.15 * index / len(lines), 0.15)}
        axes.plot(RATE_EDGES, shares, label=figures.label(line.label, longest=60), **style)
    axes.set(xlim=(0, 1.05 * highest), ylim=(0, 1.02), xlabel="A user's rate (bit/s/Hz)", ylabel="Share of users (CDF)")


def draw_map(axes: Axes, rows: Sequence[Row], measure: str, colours: Normalize) -> QuadMesh:
    """The first key runs across and the second up. The colours grow lighter with the value, so they hold in grey."""
    by_point = {tuple(row["vary"].values()): row[measure] for row in rows}
    across, up = (sorted(set(values)) for values in zip(*by_point, strict=True))
    heights = np.array([[by_point.get((x, y)) for x in across] for y in up], dtype=float)
    _scale(axes, "x", across)
    _scale(axes, "y", up)
    axes.grid(visible=False)
    mesh = axes.pcolormesh(_edges(across), _edges(up), heights, norm=colours, cmap="viridis", rasterized=True)
    is_flat = np.nanmax(heights, initial=-np.inf) <= np.nanmin(heights, initial=np.inf)
    if min(heights.shape) >= LEAST_FOR_CONTOURS and not is_flat:
        contours = axes.contour(across, up, heights, levels=5, colors="black", linewidths=0.5)
        inks = ["white" if colours(level) < 0.55 else "black" for level in np.asarray(contours.levels)]
        contours.set_edgecolor(inks)
        axes.clabel(contours, fontsize="small", colors=inks)
    return mesh


def _edges(values: list[float]) -> Any:
    """Each cell reaches halfway to its neighbours, on the scale that its axis has."""
    is_log = _spans_decades(values)
    centres = np.log(values) if is_log else np.array(values, dtype=float)
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if is_log else edges


def _style(index: int) -> dict[str, Any]:
    """Hollow markers show the lines beneath them. Once every shape is in use, they are filled."""
    is_hollow = index // len(figures.MARKERS) % 2 == 0
    return figures.series(index) | ({"markerfacecolor": "none"} if is_hollow else {})


def _scale(axes: Axes, axis: str, values: list[Any]) -> None:
    if _spans_decades(values):
        axes.set(**{f"{axis}scale": "log"})
    elif all(isinstance(value, int) for value in values):
        locator = MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
        (axes.xaxis if axis == "x" else axes.yaxis).set_major_locator(locator)


def _name_places(axes: Axes, values: list[Any]) -> None:
    labels = [figures.label(value_name(value), longest=24) for value in values]
    slanted = {"rotation": 30, "ha": "right"} if sum(map(len, labels)) > 28 else {}
    axes.set_xticks(range(len(labels)), labels, **slanted)  # type: ignore[arg-type]
    axes.set_xlim(-0.5, len(labels) - 0.5)


def _spans_decades(values: list[float], decades: int = 2) -> bool:
    return bool(values) and max(values) >= 10**decades * min(values) > 0
