"""What the destinations measured, for a market with a radio."""

import math
from typing import Any

from bokeh.models import HoverTool, Range1d, Slope

from relaymarket.radio.constellation import unpack
from relaymarket.results.live.board import View
from relaymarket.results.live.look import ALARM, FAINT, GREY, INK, TEXT, colours_of, fill, new_plot, new_source
from relaymarket.results.pages.sentences import short_name
from relaymarket.results.rows import RoundRow

REACH = 2.0  # The symbols have a mean power of 1.
LEAST_DB = -40.0  # a measured SNR can be 0 or less, which has no value in dB


def _db(snr: float) -> float:
    return max(LEAST_DB, 10 * math.log10(snr)) if snr > 0 else LEAST_DB


class DeliveredSnr:
    """Each user's delivered SNR against the promised one. An honest relay keeps all on the diagonal."""

    def __init__(self) -> None:
        self._span = Range1d(0, 10)
        plot = new_plot("delivered", "promised (dB)", "delivered (dB)", x_range=self._span, y_range=self._span)
        self.roots = [plot]
        plot.add_layout(Slope(gradient=1, y_intercept=0, line_color=GREY, line_dash="dashed"))
        self._users = new_source("x", "y", "colour", "marker", "size", "name")
        self._users.name = "deliveries"
        users = plot.scatter(source=self._users, fill_color="colour", line_color="white", marker="marker", size="size")
        plot.add_tools(HoverTool(renderers=[users], tooltips="@name"))

    def show(self, view: View, row: RoundRow) -> None:
        colours = colours_of(view.names)
        points: list[dict[str, Any]] = []
        for user in row.users:
            if (measured := user.measured) and measured.delivered_snr is not None:
                mark = {"colour": colours.get(user.name, GREY), "marker": "circle", "size": 14}
                if user.is_short:
                    mark = {"colour": ALARM, "marker": "inverted_triangle", "size": 22}
                place = {"x": _db(measured.promised_snr), "y": _db(measured.delivered_snr)}
                points.append({"name": user.name, **place, **mark})
        fill(self._users, points)
        if levels := [point[axis] for point in points for axis in "xy"]:
            self._span.update(start=5 * math.floor(min(levels) / 5 - 0.2), end=5 * math.ceil(max(levels) / 5 + 0.2))


class Constellation:
    """The symbols at the largest buyer's destination: from the direct link alone, and with the relay's copy."""

    def __init__(self) -> None:
        span = Range1d(-REACH, REACH)
        plot = new_plot("constellation", x_range=span, y_range=span, x_axis_type=None, y_axis_type=None)
        for axis in plot.hspan, plot.vspan:
            axis(0, line_color=FAINT)
        self.roots = [plot]
        self._direct = new_source("x", "y")
        plot.scatter(source=self._direct, size=5, color=GREY, alpha=0.45, marker="x")
        self._combined = new_source("x", "y", "colour")
        self._combined.name = "symbols"
        plot.scatter(source=self._combined, size=5, color="colour", alpha=0.8)
        self._label = new_source("x", "y", "text")
        plot.text(source=self._label, x_offset=6, y_offset=4, text_baseline="top", text_color=INK, **TEXT)

    def show(self, view: View, row: RoundRow) -> None:
        heard = [(user, user.measured) for user in row.users if user.measured and user.measured.constellation]
        if not heard:
            for source in self._direct, self._combined, self._label:
                fill(source, [])
            return
        user, measured = max(heard, key=lambda pair: pair[0].transmit)
        direct, combined = unpack(measured.constellation)
        colour = colours_of(view.names).get(user.name, INK)
        self._direct.data = {"x": direct.real.copy(), "y": direct.imag.copy()}
        self._combined.data = {"x": combined.real.copy(), "y": combined.imag.copy(), "colour": [colour] * len(combined)}
        errors = "" if measured.ber is None else f": {measured.ber:.2%} of bits wrong"
        fill(self._label, [{"x": -REACH, "y": REACH, "text": short_name(user.name) + errors}])
