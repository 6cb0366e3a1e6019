"""What a chart of the report is made of. templates/chart.html draws it, and chart.css has the looks.

The browser lays these charts out, so they fill any window while their text keeps its size. Matplotlib's pictures
cannot do that, and take longer to draw than the audit of 2,000 rounds.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relay_game.market import Floats
from relaymarket.results.pages.sentences import short_names
from relaymarket.results.report.axis import Axis

COLOURS = "blue", "vermilion", "green", "purple", "orange", "sky"
DASHES = "", "dashed", "dash-dotted", "dotted"


def series(index: int) -> str:
    """The look of one line among several, so that colour alone never has to tell them apart."""
    return f"{COLOURS[index % len(COLOURS)]} {DASHES[index % len(DASHES)]}"


class Layer(NamedTuple):
    """A NaN among the points leaves a gap. A layer with a label is in the legend."""

    kind: str  # "line", "area" or "marks"
    x: Floats
    y: Floats
    look: str  # classes of chart.css
    label: str
    shape: str = ""  # of marks: one of the shapes in chart.html


@dataclass
class Chart:
    title: str
    x: Axis
    y: Axis
    layers: list[Layer] = field(default_factory=list)
    flags: list[tuple[float, str]] = field(default_factory=list)  # short texts above the chart, by their x
    message: str = ""  # It stands in the middle of a chart that has nothing to show.

    def line(self, x: ArrayLike, y: ArrayLike, look: str, label: str = "") -> None:
        self.layers.append(Layer("line", *_points(x, y), look, label))

    def upright(self, x: float, look: str, label: str = "") -> None:
        self.line(x, [self.y.low, self.y.high], look, label)

    def level(self, y: float, look: str, label: str = "") -> None:
        self.line([self.x.low, self.x.high], y, look, label)

    def marks(self, x: ArrayLike, y: ArrayLike, shape: str, look: str, label: str = "") -> None:
        self.layers.append(Layer("marks", *_points(x, y), look, label, shape))

    def area(self, x: Floats, low: Floats, high: Floats, look: str, label: str = "") -> None:
        """Between two lines. Its outline runs along the top and back along the bottom of each unbroken stretch."""
        outline = [np.empty((2, 0))]
        for part in _stretches(~np.isnan(low + high)):
            outline += [
                np.array([x[part], high[part]]),
                np.array([x[part], low[part]])[:, ::-1],
                np.full((2, 1), np.nan),
            ]
        self.layers.append(Layer("area", *_points(*np.hstack(outline)), look, label))

    @property
    def y_labels(self) -> list[str]:
        """The ticks may be names, for which there is little room."""
        return short_names([label for _, label in self.y.ticks])

    def path(self, layer: Layer) -> str:
        """An SVG path in a square of 100 by 100."""
        points = self._placed(layer)
        parts = (points[part].tolist() for part in _stretches(~np.isnan(points.sum(axis=1))))
        return "".join("M" + " ".join(f"{x:g},{y:g}" for x, y in part) for part in parts)

    def places(self, layer: Layer) -> list[tuple[float, float]]:
        """Where the marks are, in percent from the top left. Of those that would hide each other, one is kept."""
        points = self._placed(layer)
        shown = {(round(3 * x), round(2 * y)): (x, y) for x, y in points[~np.isnan(points.sum(axis=1))].tolist()}
        return list(shown.values())

    def _placed(self, layer: Layer) -> Floats:
        return np.column_stack([self.x.percent(layer.x), 100 - self.y.percent(layer.y)]).round(2)


def _points(x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
    x, y = np.broadcast_arrays(np.atleast_1d(x), np.atleast_1d(y))
    return x.astype(float), y.astype(float)


def _stretches(known: ArrayLike) -> list[slice]:
    """Each unbroken stretch of true values."""
    ends = np.flatnonzero(np.diff(known, prepend=False, append=False)).tolist()
    return [slice(start, stop) for start, stop in zip(ends[::2], ends[1::2], strict=True)]
