"""The page's charts. Each has `roots`, its plots, and `show`, which draws a View that has a round."""

from collections.abc import Callable
from typing import Any

import numpy as np
from bokeh.events import Tap
from bokeh.models import HoverTool, Range1d

from relaymarket.results.curves import ProfitCurve
from relaymarket.results.live.board import ROUNDS_KEPT, View
from relaymarket.results.live.look import (
    ALARM,
    BLUE,
    FAINT,
    GREY,
    INK,
    TEXT,
    colours_of,
    fill,
    new_plot,
    new_source,
    relay_colours,
)
from relaymarket.results.pages.sentences import as_percent, short_name
from relaymarket.results.rows import RoundRow
from user_node.checks.valuation import PAPERS

MOST_CURVES = 60


def fit_axis(axis: Any, needed: float) -> None:
    """End an axis a little past `needed`. It stays as it is while that fits, so that the data move and not the axis."""
    if needed > 0 and not 0.35 * axis.end < needed < 0.97 * axis.end:
        axis.end = 1.25 * needed


class RevenueCurve:
    """What the reported demand would earn at each price. `on_pick` is told of a price that a visitor clicks on."""

    def __init__(self, on_pick: Callable[[float], object] | None) -> None:
        self._plot = plot = new_plot("revenue", "price", "revenue", x_range=Range1d(0, 1), y_range=Range1d(0, 1))
        plot.xaxis.ticker.desired_num_ticks = 3
        self.roots = [plot]
        self._curve = new_source("x", "y")
        plot.varea(x="x", y1=0, y2="y", source=self._curve, fill_color=BLUE, fill_alpha=0.08)
        plot.line(source=self._curve, color=BLUE, line_width=2.5)
        self._prices = new_source("x", "y", "text", "colour", "dash", "align", "offset")
        plot.vspan(x="x", source=self._prices, line_color="colour", line_dash="dash", line_width=2)
        plot.text(source=self._prices, text_color="colour", text_align="align", x_offset="offset", **TEXT)
        self._earned = new_source("x", "y")
        plot.scatter(source=self._earned, size=14, color=INK, line_color="white")
        if on_pick:
            plot.on_event(Tap, lambda tap: self._pick(tap, on_pick))

    def _pick(self, tap: Any, on_pick: Callable[[float], object]) -> None:
        """Bokeh also reports a click on the axes and margins."""
        if 0 < tap.x <= self._plot.x_range.end and 0 <= tap.y <= self._plot.y_range.end:
            on_pick(float(f"{tap.x:.3g}"))

    def show(self, view: View, row: RoundRow) -> None:
        if row.steps:
            return  # A negotiation has no reports to draw this from.
        curve = ProfitCurve(row.users if view.valuation else [], row.budget, view.cost, view.valuation or PAPERS)
        earned = row.revenue - view.cost * row.sold
        self._plot.yaxis.axis_label = "profit" if view.cost else "revenue"
        price = row.price
        clearing = price if row.clearing_price is None else row.clearing_price  # A watcher may have missed the PRICE.
        # Nobody buys above the highest entry price, but one strong user can put that far from all that matters.
        fit_axis(
            self._plot.x_range, max(price, min(max(curve.entry_prices, default=2 * price), 4 * max(price, clearing)))
        )
        end = self._plot.x_range.end
        prices = np.union1d(np.linspace(0, end, 150), [price, clearing])
        earnings = np.maximum(0.0, curve.at(prices))
        self._curve.data = {"x": prices, "y": earnings}
        fit_axis(self._plot.y_range, 1.15 * max(earnings.max(), earned))

        def mark(text: str, x: float, height: float, colour: str, dash: str) -> dict[str, Any]:
            side = {"align": "left", "offset": 6} if x < 0.7 * end else {"align": "right", "offset": -6}
            return {"text": text, "x": x, "y": height * self._plot.y_range.end, "colour": colour, "dash": dash, **side}

        marks = [mark("chosen", price, 0.9, INK, "solid"), mark("clearing", clearing, 0.04, GREY, "dashed")]
        fill(self._prices, marks)
        fill(self._earned, [{"x": price, "y": earned}])


class Bargain:
    """Each buyer's surplus against power, as a share of its best. The paper's scheme puts every grant at height k."""

    def __init__(self) -> None:
        ranges = {"x_range": Range1d(0, 1), "y_range": Range1d(0, 1.18)}
        self._plot = plot = new_plot("bargain", "power", "share of best surplus", **ranges)
        self.roots = [plot]
        self._curves = new_source("xs", "ys", "colour", "width")
        plot.multi_line(source=self._curves, line_color="colour", line_width="width", line_alpha=0.7)
        self._level = new_source("y", "text")
        plot.hspan(y="y", source=self._level, line_color=INK, line_dash="dashed", line_width=1.5)
        plot.text(x=0, y=1.08, x_offset=8, source=self._level, text_color=INK, **TEXT)
        self._grants = new_source("x", "y", "colour", "marker", "size", "name")
        grants = plot.scatter(
            source=self._grants, fill_color="colour", line_color="white", marker="marker", size="size"
        )
        plot.add_tools(HoverTool(renderers=[grants], tooltips="@name"))

    def show(self, view: View, row: RoundRow) -> None:
        if row.steps:
            return
        colours, price = colours_of(view.names), row.price
        buyers = [user for user in row.users if user.ideal > 0 and user.a > 0]
        # Those who did not accept come last, so that they are among the curves and drawn on top.
        buyers.sort(key=lambda user: (user.verdict != "accepted", user.ideal))
        few = len(buyers) <= 8
        curves: list[dict[str, Any]] = []
        grants = []
        for user in buyers[-MOST_CURVES:]:
            if view.valuation is None:
                break
            buyer = view.valuation.buyer(user.a, user.b, user.d, user.weight)
            ideal = buyer.ideal(row.budget, price)
            best = buyer.surplus(price, ideal)
            if not best > 0:
                continue
            powers = min(1.4 * ideal, row.budget) * np.linspace(0, 1, 40) ** 2
            shares = np.array([buyer.surplus(price, power) for power in powers]) / best
            granted = buyer.surplus(price, user.grant) / best
            mark = {"colour": colours.get(user.name, GREY), "marker": "circle", "size": 14 if few else 8}
            if user.verdict == "rejected":
                mark = {"colour": ALARM, "marker": "inverted_triangle", "size": 22}
            curves.append({"xs": powers, "ys": shares, "colour": mark["colour"], "width": 2.5 if few else 1})
            grants.append({"x": user.grant, "y": granted, "name": user.name, **mark})
        fit_axis(self._plot.x_range, max((curve["xs"][-1] for curve in curves), default=0.0))
        fill(self._curves, curves)
        fill(self._grants, grants)
        level = {"y": row.k, "text": f"k = {as_percent(row.k)}"}
        is_sale = curves or (buyers and view.valuation is None)
        fill(self._level, [level if is_sale else {"y": -1, "text": "Nobody buys at this price"}])


class OverTime:
    """The price, k and the grants of the last rounds."""

    def __init__(self) -> None:
        self._rounds = Range1d(0.5, 20.5)
        self._price = new_plot("price_history", y_label="price", x_range=self._rounds, y_range=Range1d(0, 1))
        k = new_plot("k_history", "round", "k", x_range=self._rounds, y_range=Range1d(0, 1.1))
        self._power = new_plot("grant_history", "round", "power", x_range=self._rounds, y_range=Range1d(0, 1))
        self.roots = [self._price, k, self._power]
        self._price.xaxis.visible = False
        self._price.yaxis.ticker.desired_num_ticks = 2
        k.yaxis.ticker = [0, 0.5, 1]
        for plot in self.roots:
            plot.xaxis.ticker.min_interval = 1
        for plot in self._price, k:
            plot.min_border_left = 72  # so that the rounds of the two line up

        self._steps = new_source("round", "price", "clearing_price", "k", "budget")
        clearing: dict[str, Any] = {"line_color": GREY, "line_dash": "dashed", "line_width": 1.5}
        self._price.line("round", "clearing_price", source=self._steps, **clearing)
        self._price.line("round", "price", source=self._steps, line_color=BLUE, line_width=2.5)
        k.line("round", "k", source=self._steps, line_color=INK, line_width=2.5)
        self._bars = new_source("x", "bottom", "top", "colour")
        self._power.vbar(x="x", width=0.85, bottom="bottom", top="top", source=self._bars, color="colour", line_width=0)
        self._power.line("round", "budget", source=self._steps, line_color=INK, line_width=1.5)

    def show(self, view: View, row: RoundRow) -> None:
        history, colours = view.history, colours_of(view.names)
        first = history[0].round
        self._rounds.update(start=first - 0.5, end=max(history[-1].round, first + 19) + 0.5)
        fit_axis(self._price.y_range, max(max(past.price, past.clearing_price) for past in history))
        fit_axis(self._power.y_range, max(past.budget for past in history))
        # Each round is a flat step, so that even a single one shows.
        steps = [past._asdict() | {"round": past.round + edge} for past in history for edge in (-0.5, 0.5)]
        fill(self._steps, steps)

        places = {name: place for place, name in enumerate(view.names)}
        bars = []
        for past in history:
            bottom = 0.0
            for name in sorted(past.grants, key=lambda name: places.get(name, len(places))):
                top = bottom + past.grants[name]
                bars.append({"x": past.round, "bottom": bottom, "top": top, "colour": colours.get(name, GREY)})
                bottom = top
            rest = FAINT if past.grants else BLUE
            bars.append({"x": past.round, "bottom": bottom, "top": max(bottom, past.sold), "colour": rest})
        fill(self._bars, bars)


class RivalPrices:
    """Each relay's price in the last rounds, with a gap while it was down."""

    def __init__(self) -> None:
        self._plot = plot = new_plot("rival_prices", "round", "price", x_range=Range1d(0, 1), y_range=Range1d(0, 1))
        plot.xaxis.ticker.min_interval = 1
        self.roots = [plot]
        self._lines = new_source("xs", "ys", "colour", "dash")
        self._lines.name = "prices"
        plot.multi_line(source=self._lines, line_color="colour", line_dash="dash", line_width=2.5)
        self._names = new_source("x", "y", "text", "colour", "offset")
        plot.text(source=self._names, text_color="colour", text_align="right", y_offset="offset", **TEXT)

    def show(self, view: View) -> None:
        prices = {name: {past.beat: past.price for past in its.history} for name, its in view.relays.items()}
        last = max((beat for its in prices.values() for beat in its), default=1)
        beats = range(max(1, last - ROUNDS_KEPT + 1), last + 1)
        self._plot.x_range.update(start=beats[0] - 0.5, end=max(last, 20) + 0.5)
        fit_axis(self._plot.y_range, 1.15 * max(its.get(beat, 0.0) for its in prices.values() for beat in beats))
        lines, names = [], []
        for place, (name, colour) in enumerate(relay_colours(prices).items()):
            steps = [(beat + edge, prices[name].get(beat, np.nan)) for beat in beats for edge in (-0.5, 0.5)]
            xs, ys = np.transpose(steps)
            lines.append({"xs": xs, "ys": ys, "colour": colour, "dash": ("solid", "dashed")[place % 2]})
            if known := [(x, y) for x, y in steps if not np.isnan(y)]:
                # Names stand above and below their lines in turn, since rivals' prices are often close.
                x, y = known[-1]
                names.append(
                    {"x": x, "y": y, "text": short_name(name), "colour": colour, "offset": (-5, 24)[place % 2]}
                )
        fill(self._lines, lines)
        fill(self._names, names)
