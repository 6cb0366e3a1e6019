"""How the latest round converged, if it was negotiated."""

from bokeh.models import Range1d

from relaymarket.results.live.board import View
from relaymarket.results.live.charts import fit_axis
from relaymarket.results.live.look import BLUE, GREY, INK, fill, new_plot, new_source
from relaymarket.results.rows import RoundRow


class BySteps:
    """The price, k and the demand that the relay favoured after each step."""

    def __init__(self) -> None:
        self._numbers = Range1d(0.5, 10.5)
        self._price = new_plot("price_steps", "step", "price", x_range=self._numbers, y_range=Range1d(0, 1))
        self._demand = new_plot("demand_steps", y_label="demand", x_range=self._numbers, y_range=Range1d(0, 1))
        k = new_plot("k_steps", "step", "k", x_range=self._numbers, y_range=Range1d(0, 1.1))
        self.roots = [self._price, self._demand, k]
        self._demand.xaxis.visible = False
        self._demand.yaxis.ticker.desired_num_ticks = 2
        k.yaxis.ticker = [0, 0.5, 1]

        self._steps = new_source("step", "price", "k", "demand")
        self._steps.name = "steps"
        self._levels = new_source("clearing_price", "budget")
        for plot, level in (self._price, "clearing_price"), (self._demand, "budget"):
            plot.hspan(y=level, source=self._levels, line_color=GREY, line_dash="dashed", line_width=1.5)
        for plot, column, colour in (self._price, "price", BLUE), (self._demand, "demand", BLUE), (k, "k", INK):
            plot.line("step", column, source=self._steps, line_color=colour, line_width=2.5)
            plot.scatter("step", column, source=self._steps, color=colour, size=7)
            plot.xaxis.ticker.min_interval = 1
            plot.min_border_left = 72  # The steps of the stacked plots then line up.

    def show(self, view: View, row: RoundRow) -> None:
        if not row.steps:
            return
        steps = [
            {"step": number, "price": step.price, "k": step.k, "demand": step.demand}
            for number, step in enumerate(row.steps, 1)
        ]
        fill(self._steps, steps)
        # A watcher may have missed the PRICE.
        clearing = float("nan") if row.clearing_price is None else row.clearing_price
        fill(self._levels, [{"clearing_price": clearing, "budget": row.budget}])
        self._numbers.end = max(len(steps), 10) + 0.5
        fit_axis(self._price.y_range, max(row.clearing_price or 0.0, *(step.price for step in row.steps)))
        fit_axis(self._demand.y_range, max(row.budget, *(step.demand for step in row.steps)))
