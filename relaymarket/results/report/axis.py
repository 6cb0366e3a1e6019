"""A chart's axes: where a value lies, and which values get a tick."""

from collections.abc import Sequence
from math import ceil, floor, log10
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relay_game.market import Floats

MOST_TICKS, MOST_CHARACTERS = 5, 20  # The labels of an axis then fit on a phone.
LINEAR_SPAN = 1000  # Values further apart than this factor get a logarithmic axis.
LEAST = 1e-100  # Anything nearer to 0 is drawn as 0.


class Axis(NamedTuple):
    title: str
    low: float
    high: float
    ticks: Sequence[tuple[float, str]]
    is_log: bool = False

    def percent(self, values: ArrayLike) -> Floats:
        """How far along the axis each value lies. A value beyond an end lies at that end."""
        within = np.clip(np.asarray(values, float), min(self.low, self.high), max(self.low, self.high))
        scale = np.log if self.is_log else np.asarray
        place: Floats = 100 * (scale(within) - scale(self.low)) / (scale(self.high) - scale(self.low))
        return place


def linear_axis(title: str, low: float, high: float, whole: bool = False) -> Axis:
    """With ticks at round numbers, or only at `whole` ones.

    >>> [label for _, label in linear_axis("k", 0, 1.05).ticks]
    ['0', '0.25', '0.5', '0.75', '1']
    """
    if high - low < max(LEAST, 1e-9 * abs(high)):
        high = low + max(1.0, abs(low))
    decade = 10.0 ** floor(log10((high - low) / MOST_TICKS))
    steps = [decade * factor for factor in (1, 2, 2.5, 5, 10, 20) if not whole or decade * factor % 1 == 0] or [1]
    step = next(step for step in steps if floor(high / step) - ceil(low / step) < MOST_TICKS)
    values = [step * count for count in range(ceil(low / step), floor(high / step) + 1)]
    ticks = [(value, _label(value)) for value in values]
    is_crowded = sum(len(label) for _, label in ticks) > MOST_CHARACTERS
    return Axis(title, low, high, ticks[::2] if is_crowded and len(ticks) > 2 else ticks)


def log_axis(title: str, low: float, high: float) -> Axis:
    first, last = ceil(log10(low)), floor(log10(high))
    values = [10.0**power for power in range(first, last + 1, (last - first) // MOST_TICKS + 1)]
    return Axis(title, low, high, [(value, _label(value)) for value in values], is_log=True)


def fitted_axis(title: str, *lines: ArrayLike) -> Axis:
    """From 0, or logarithmic where the values span decades. Its foot then stands for 0."""
    values = np.concatenate([np.ravel(line) for line in lines])
    values = values[~np.isnan(values)]
    positive = values[values > LEAST]
    if not positive.size or positive.max() <= LINEAR_SPAN * positive.min() or values.min() < 0:
        return linear_axis(title, 1.06 * values.min(initial=0), 1.06 * values.max(initial=0))
    margin = (positive.max() / positive.min()) ** 0.06
    axis = log_axis(title, positive.min() / margin, positive.max() * margin)
    if positive.size == values.size:
        return axis
    foot = axis.low / margin**3
    return axis._replace(low=foot, ticks=[(foot, "0"), *axis.ticks])


def _label(value: float) -> str:
    text = f"{value:,.7g}" if value == 0 or 1e-4 <= abs(value) < 1e6 else f"{value:.5e}"
    if "e" in text:
        digits, power = text.split("e")
        text = f"{float(digits):g}e{int(power)}"
    return text.replace("-", "−")
