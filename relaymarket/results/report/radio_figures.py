"""What the destinations measured, in pictures: promised against delivered SNR, and the symbols as they came."""

import math
import random
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from relaymarket.radio import constellation
from relaymarket.radio.baseband import Samples
from relaymarket.results.pages import figures
from relaymarket.results.pages.figures import BLACK, BLUE, GREY, ORANGE, VERMILION
from user_node.radio import Delivery

_MOST_POINTS = 1000  # of each verdict
_FAINTEST_DB = -40.0
_SIZE = 4.5, 4.5  # inches

# They are drawn in this order, so that nothing hides a short delivery.
_MARKS: dict[str, dict[str, Any]] = {
    "met": {"marker": "o", "color": BLUE, "ms": 5, "alpha": 0.6, "mew": 0},
    "unknown": {"marker": "^", "color": ORANGE, "ms": 6, "mec": BLACK, "mew": 0.4},
    "short": {"marker": "X", "color": VERMILION, "ms": 8, "mec": BLACK, "mew": 0.4},
}


class _Symbols(NamedTuple):
    added_snr: float
    name: str
    round: int
    direct_snr: float
    delivered_snr: float
    direct: Samples
    combined: Samples


class DeliveryFigures:
    """Add each of a run's deliveries, and then ask for the figures. Memory does not grow with the run."""

    def __init__(self) -> None:
        self._points: dict[str, list[tuple[float, float]]] = {verdict: [] for verdict in _MARKS}
        self._counts = dict.fromkeys(_MARKS, 0)
        self._random = random.Random(0)
        self._symbols: _Symbols | None = None

    def add(self, round: int, name: str, delivery: Delivery) -> None:
        promised, delivered = delivery.promised_snr, delivery.delivered_snr
        if delivered is None or not math.isfinite(promised + delivered):
            return
        self._sample(delivery.delivery, (_decibels(promised), _decibels(delivered)))
        direct_snr = delivery.direct_snr or 0.0
        added = delivered - direct_snr
        if delivery.constellation and (self._symbols is None or added > self._symbols.added_snr):
            with suppress(ValueError):  # A damaged constellation costs only its picture.
                points = constellation.unpack(delivery.constellation)
                self._symbols = _Symbols(added, name, round, direct_snr, delivered, *points)

    def _sample(self, verdict: str, point: tuple[float, float]) -> None:
        """Reservoir sampling: every point so far is equally likely to be among those kept."""
        kept = self._points[verdict]
        self._counts[verdict] += 1
        if len(kept) < _MOST_POINTS:
            kept.append(point)
        elif (place := self._random.randrange(self._counts[verdict])) < _MOST_POINTS:
            kept[place] = point

    @figures.style()
    def figures(self) -> list[tuple[Figure, str]]:
        """Each figure with its caption."""
        drawn = [self._promised_against_delivered()] if any(self._counts.values()) else []
        if symbols := self._symbols:
            whose = f"{symbols.name} in round {symbols.round:,}"
            direct = _at_sent_size(symbols.direct, symbols.direct_snr)
            combined = _at_sent_size(symbols.combined, symbols.delivered_snr)
            reach = max(3.0, 1.05 * float(np.abs(np.concatenate([direct, combined]).view(np.float32)).max()))
            drawn += [
                (
                    _draw_symbols(direct, reach, "Without the relay", symbols.direct_snr, GREY),
                    f"The first symbols of {whose}, as they came over the direct link. The crosses are what was sent.",
                ),
                (
                    _draw_symbols(combined, reach, "With the relay", symbols.delivered_snr, BLUE),
                    "The same symbols after combining both copies, on the same scale. "
                    "Of the rounds whose symbols were kept, this is where the relay added most.",
                ),
            ]
        return drawn

    def _promised_against_delivered(self) -> tuple[Figure, str]:
        figure = Figure(figsize=_SIZE, layout="constrained")
        axes = figure.subplots()
        for verdict, look in _MARKS.items():
            if points := self._points[verdict]:
                label = f"{verdict.capitalize()} ({self._counts[verdict]:,})"
                axes.plot(*np.transpose(points), linestyle="", label=label, rasterized=len(points) > 300, **look)
        everything = np.concatenate([points for points in self._points.values() if points])
        margin = 0.5 + 0.05 * np.ptp(everything)
        span = everything.min() - margin, everything.max() + margin
        axes.plot(span, span, color=BLACK, linewidth=0.8, zorder=1, label="As promised")
        axes.set(xlabel="Promised SNR (dB)", ylabel="Delivered SNR (dB)", xlim=span, ylim=span, aspect="equal")
        axes.legend(loc="upper left")

        caption = "One mark for each user and round. A verdict also rests on the rounds before it."
        if max(self._counts.values()) > _MOST_POINTS:
            caption += f" At most {_MOST_POINTS:,} of each kind are drawn, chosen at random."
        if everything.min() <= _FAINTEST_DB:
            caption += f" Anything under −{-_FAINTEST_DB:g} dB is drawn there."
        return figure, caption


def _decibels(snr: float) -> float:
    return max(10 * math.log10(snr), _FAINTEST_DB) if snr > 0 else _FAINTEST_DB


def _at_sent_size(points: Samples, snr: float) -> Samples:
    """The points have mean power 1, noise included. This puts their centres on the symbols that were sent."""
    scaled: Samples = points * np.float32(math.sqrt(1 + 1 / max(snr, 0.1)))
    return scaled


def _draw_symbols(points: Samples, reach: float, title: str, snr: float, colour: str) -> Figure:
    figure = Figure(figsize=_SIZE, layout="constrained")
    axes = figure.subplots()
    axes.axhline(0, color=BLACK, linewidth=0.6)
    axes.axvline(0, color=BLACK, linewidth=0.6)
    axes.plot(points.real, points.imag, "o", color=colour, ms=3.5, alpha=0.65, mew=0)
    corners = np.array([1 + 1j, -1 + 1j, 1 - 1j, -1 - 1j]) / math.sqrt(2)
    axes.plot(corners.real, corners.imag, "+", color=VERMILION, ms=13, mew=2)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xlabel="In phase", ylabel="Quadrature")
    axes.set_title(f"{title}: SNR {round(_decibels(snr), 1) + 0.0:.1f} dB".replace("-", "−"))
    return figure
