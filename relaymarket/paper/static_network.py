"""The paper's static network, whose gains fall with the square of distance, and its Table I."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relay_game import PAPER_SCHEMES, rate, rate_spread, solve
from relay_game.market import Floats
from relaymarket.study.sweep import Row
from user_node.channel import snrs

SENDERS = np.array([(-15.0, 3.0), (-10.0, 0.0), (-5.0, -3.0)])  # the relay is at the origin
DESTINATIONS = np.array([(5.0, 3.0), (5.0, 0.0), (5.0, -3.0)])
A, B, D = snrs(
    np.full(3, 10.0), *(1 / np.sum(way**2, axis=1) for way in (SENDERS, DESTINATIONS, DESTINATIONS - SENDERS))
)
POWERS_DB = np.arange(50, 251) / 10

STATED_BUDGET, STATED_PRICES = 10**1.5, np.array([0, 0.0013, 0.0027, 0.0047, 0.0053])
# What the paper's numbers turn out to have been computed with.
INFERRED_BUDGET, INFERRED_PRICES = 33.0, B.max() * np.array([0, 2, 4, 7, 8]) / 10
INFERRED_OPTIMUM = np.array([0.0, 5.0, 28.0])

# Table I as printed: a line for each price, with r1, r2, r3, the rate spread and the sum-rate.
TABLE_COLUMNS = ("r1", "r2", "r3", "rate_spread", "sum_rate")
PRINTED = {
    "even": np.array(
        [
            (0.0498, 0.1017, 0.2127, 0.7658, 0.3641),
            (0.0356, 0.1017, 0.2127, 0.8325, 0.3500),
            (0.0356, 0.0823, 0.2127, 0.8325, 0.3306),
            (0.0356, 0.0627, 0.1992, 0.8211, 0.2975),
            (0.0356, 0.0627, 0.1777, 0.7995, 0.2760),
        ]
    ),
    "ksbs": np.array(
        [
            (0.0499, 0.0994, 0.2169, 0.7701, 0.3662),
            (0.0356, 0.0991, 0.2643, 0.8652, 0.3989),
            (0.0356, 0.0823, 0.2727, 0.8694, 0.3907),
            (0.0356, 0.0627, 0.1992, 0.8211, 0.2975),
            (0.0356, 0.0627, 0.1777, 0.7995, 0.2760),
        ]
    ),
    "sum-rate": np.array([(0.0356, 0.0838, 0.2802, 0.8729, 0.3997)]),
}


class SchemeCurves(NamedTuple):
    """A scheme's results over many budgets or prices."""

    price: Floats
    sold: Floats
    revenue: Floats
    sum_rate: Floats
    grants: Floats


def play(scheme: str, budget: ArrayLike, price: ArrayLike = "optimal") -> SchemeCurves:
    outcome = solve(A, B, budget, price, scheme, D)
    sum_rate = rate(A, B, D, outcome.grants).sum(axis=-1)
    return SchemeCurves(outcome.price, outcome.sold, outcome.revenue, sum_rate, outcome.grants)


def gap(scheme: str, budget: ArrayLike, price: ArrayLike = "optimal") -> Floats:
    """How far a scheme's sum-rate is under the optimum's, as a share of it."""
    achieved, optimum = (play(name, budget, price).sum_rate for name in (scheme, "sum-rate"))
    return 1 - achieved / optimum


def price_grid(steps: int) -> Floats:
    """From 0 to the price at which the last buyer leaves."""
    return np.linspace(0, float(B.max()), steps + 1)


def table_lines(grants: Floats) -> Floats:
    """TABLE_COLUMNS for each allocation."""
    rates = rate(A, B, D, np.atleast_2d(grants))
    return np.column_stack([rates, rate_spread(rates), rates.sum(axis=1)])


def table(scheme: str, budget: float, prices: Floats) -> Floats:
    """A scheme's part of Table I, in the shape of PRINTED."""
    return table_lines(play(scheme, budget, prices[: len(PRINTED[scheme])]).grants)


def table_rows() -> list[Row]:
    """Table I as printed, as computed from the stated set-up, and as computed from the inferred one."""
    rows = []
    for scheme, printed in PRINTED.items():
        sources = (
            ("printed", STATED_BUDGET, STATED_PRICES, printed),
            ("stated", STATED_BUDGET, STATED_PRICES, table(scheme, STATED_BUDGET, STATED_PRICES)),
            ("inferred", INFERRED_BUDGET, INFERRED_PRICES, table(scheme, INFERRED_BUDGET, INFERRED_PRICES)),
        )
        rows += [
            {"scheme": scheme, "source": source, "budget": budget, "price": float(prices[index])}
            | dict(zip(TABLE_COLUMNS, lines[index].tolist(), strict=True))
            for index in range(len(printed))
            for source, budget, prices, lines in sources
        ]
    return rows


def map_rows() -> list[Row]:
    names = ("user", "x", "y", "destination_x", "destination_y", "a", "b", "d")
    lines = np.column_stack([SENDERS, DESTINATIONS, A, B, D]).tolist()
    return [dict(zip(names, [user, *line], strict=True)) for user, line in enumerate(lines, 1)]


def sweep_rows(values: Floats, budget: ArrayLike, price: ArrayLike) -> list[Row]:
    """A row for each scheme and value, where the values are those of the budgets or of the prices."""
    names = ("price", "sold", "revenue", "sum_rate")
    return [
        {"value": value, "scheme": scheme} | dict(zip(names, numbers, strict=True))
        for scheme in PAPER_SCHEMES
        for value, *numbers in np.column_stack([values, *play(scheme, budget, price)[: len(names)]]).tolist()
    ]
