"""How a negotiated round converged: the price, k and the demand that the relay favoured after each step."""

import numpy as np

from relay_node.records import Round
from relaymarket.results.report.axis import Axis, fitted_axis, linear_axis
from relaymarket.results.report.chart import Chart
from relaymarket.results.report.stored_scenario import Units

MOST_MARKS = 40  # More steps are drawn as a line alone.


def step_charts(record: Round, units: Units) -> list[Chart]:
    prices, ks, demands = np.array([(step.price, step.k, step.demand) for step in record.steps]).T
    steps = np.arange(1, len(prices) + 1)
    x = linear_axis("Step", 0.5, len(steps) + 0.5, whole=True)

    def chart(title: str, y: Axis, values: np.ndarray) -> Chart:
        drawn = Chart(title, x, y)
        drawn.line(steps, values, "blue")
        if len(steps) <= MOST_MARKS:
            drawn.marks(steps, values, "diamond", "blue")
        return drawn

    price = chart("Price by step", fitted_axis(f"Price ({units.price})", prices, record.clearing_price), prices)
    price.level(record.clearing_price, "black dotted", f"Clearing price {record.clearing_price:.4g}")
    k = chart("k by step", linear_axis("k", 0, 1.06), ks)
    demand = chart("Demand by step", fitted_axis(f"Power ({units.power})", demands, record.budget), demands)
    demand.level(record.budget, "black dotted", f"Budget {record.budget:.4g}")
    return [price, k, demand]
