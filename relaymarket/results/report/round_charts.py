"""One round in pictures: what the relay could have earned, and what the users got."""

import numpy as np

from protocol.text import natural_order
from relay_game import ideal_power, revenue, solve, surplus
from relay_game.market import Floats
from relay_node.records import Entry, Round
from relaymarket.results.report.axis import LEAST, linear_axis, log_axis
from relaymarket.results.report.chart import COLOURS, Chart, series
from relaymarket.results.report.stored_scenario import Units
from relaymarket.results.report.totals import KnownChannel
from user_node.checks.buyer import Buyer

MOST_CURVES = 60  # in the bargain; every buyer gets its mark
LINEAR_SPAN = 50  # Prices further apart than this factor get a logarithmic axis.
FLAT = 1e-2  # A gain below this share of d would not show on an axis of utility.

# The shape, look and name of a grant's mark. They are drawn in this order, so that nothing hides a rejection.
GRANT_MARKS = {
    "accepted": ("diamond", "black", "Accepted grant"),
    "silent": ("triangle", "orange", "Unanswered grant"),
    "rejected": ("cross", "vermilion", "Rejected grant"),
}


def revenue_chart(record: Round, units: Units) -> Chart:
    a, b = [entry.a for entry in record.users], [entry.b for entry in record.users]
    best = solve(a, b, record.budget)
    limits = sorted(entry.b for entry in record.users if entry.a and entry.b)  # Above its b a user buys nothing.
    marked = [price for price in (record.price, record.clearing_price, best.price) if price >= LEAST]
    highest = max(marked + limits[-1:], default=1.0)
    if highest > LINEAR_SPAN * min(marked, default=highest):
        x = log_axis(f"Price ({units.price})", min(marked) / 10, highest * 1.5)
        grid = np.geomspace(x.low, x.high, 300)
    else:
        x = linear_axis(f"Price ({units.price})", 0, highest * 1.05)
        grid = np.linspace(x.low, x.high, 300)
    prices = np.union1d(grid, [price for price in marked + limits[-100:] if price >= x.low])

    y = linear_axis("Revenue (SNR)", 0, 1.08 * max(best.revenue, record.revenue))
    chart = Chart("The relay's revenue", x, y)
    chart.line(prices, revenue(a, b, record.budget, prices), "blue")
    for name, price, look in ("Chosen", record.price, "vermilion"), ("Clearing", record.clearing_price, "black dotted"):
        chart.upright(price, look, f"{name} price {price:.4g}" + " (off the scale)" * (price < x.low))
    chart.marks(record.price, record.revenue, "diamond", "black", f"Earned: {record.revenue:.4g}")
    if limits:
        chart.marks(best.price, best.revenue, "ring", "black", f"Peak: {best.revenue:.4g} at {best.price:.4g}")
    return chart


def bargain_chart(record: Round, coloured: list[str]) -> Chart:
    """Every buyer's curve, scaled so that its ideal is at (1, 1). Under the KSBS the grants lie on one level, k.

    `coloured` are the users that have a colour in the run's other charts, and keep it here if they can.
    """
    entries = sorted(record.users, key=lambda entry: natural_order(entry.name))
    a, b, grant, payment = (np.array([getattr(e, key) for e in entries]) for key in ("a", "b", "grant", "payment"))
    ideal = ideal_power(a, b, record.budget, record.price)
    best = surplus(a, b, record.price, ideal)
    buyers = np.flatnonzero(best > LEAST)
    across = np.minimum(grant[buyers] / ideal[buyers], 4)
    kept = surplus(a, b, record.price, grant) + (record.price * grant - payment)
    up = np.clip(kept[buyers] / best[buyers], -1, 4)

    x = linear_axis("Power (share of the user's ideal)", 0, 1.06 * across.max(initial=1))
    y = linear_axis("Surplus (share of the ideal surplus)", 1.06 * up.min(initial=0), 1.06 * up.max(initial=1))
    chart = Chart("The users' bargain", x, y)
    if not buyers.size:
        chart.message = "Nobody buys at this price"
        return chart

    shares = np.linspace(0, 1, 40) ** 2  # finer where the curves are steep
    drawn = buyers[np.linspace(0, len(buyers) - 1, min(len(buyers), MOST_CURVES)).astype(int)]
    curves = surplus(a[drawn, None], b[drawn, None], record.price, ideal[drawn, None] * shares) / best[drawn, None]
    _draw_curves(chart, shares, dict(zip((entries[i].name for i in drawn), curves, strict=True)), coloured, len(buyers))
    chart.level(record.k, "grey thin", f"k = {record.k:.4g}")
    chart.marks(1, 1, "ring", "black", "Ideal")
    verdicts = np.array([entries[i].verdict for i in buyers])
    for verdict, mark in GRANT_MARKS.items():
        if verdict in verdicts:
            chart.marks(across[verdicts == verdict], up[verdicts == verdict], *mark)
    return chart


def _draw_curves(chart: Chart, shares: Floats, curves: dict[str, Floats], coloured: list[str], buyers: int) -> None:
    if buyers > len(COLOURS):
        label = f"{buyers:,} buyers" if buyers == len(curves) else f"{len(curves)} of {buyers:,} buyers"
        for place, curve in enumerate(curves.values()):
            chart.line(shares, curve, "blue thin faint", label if place == 0 else "")
        return
    order = coloured if set(curves) <= set(coloured) else list(curves)
    for name, curve in curves.items():
        chart.line(shares, curve, series(order.index(name)), name)


def utility_chart(entry: Entry, channel: KnownChannel, price: float, budget: float, units: Units) -> Chart:
    """On the true channel. Without d it shows the gain over the direct link."""
    a, b, d = channel
    ideal = float(ideal_power([a], [b], budget, price)[0])
    reach = max(min(budget, 2.5 * ideal) or budget, entry.grant)
    powers = np.union1d(reach * np.linspace(0, 1, 50) ** 2, [ideal, entry.grant])
    gains = surplus(a, b, price, powers)
    if d and 0 < np.ptp(gains) < FLAT * d:
        d = None
    direct = d or 0.0
    at_grant = Buyer(a, b).value(entry.grant) - entry.payment
    low, high = min(gains.min(), at_grant), max(gains.max(), at_grant)
    margin = 0.08 * (high - low)

    x = linear_axis(f"Power ({units.power})", 0, reach)
    title = "Gain over the direct link (SNR)" if d is None else "Utility (SNR)"
    chart = Chart(entry.name, x, linear_axis(title, direct + low - margin, direct + high + margin))
    chart.line(powers, direct + gains, "blue")
    chart.marks(ideal, direct + surplus(a, b, price, [ideal]), "ring", "black", "Ideal")
    chart.marks(entry.grant, direct + at_grant, *GRANT_MARKS[entry.verdict])
    chart.level(direct, "grey thin dashed", "No relay")
    return chart
