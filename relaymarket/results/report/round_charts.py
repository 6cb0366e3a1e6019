"""One round in pictures: what the relay could have earned, and what the users got."""

import numpy as np

from protocol.text import natural_order
from relay_game.market import Floats
from relay_node.records import Entry, Round
from relaymarket.results.curves import ProfitCurve
from relaymarket.results.report.axis import LEAST, linear_axis, log_axis
from relaymarket.results.report.chart import COLOURS, Chart, series
from relaymarket.results.report.stored_scenario import Units
from relaymarket.results.report.totals import KnownChannel
from user_node.checks.valuation import PAPERS, Valuation

MOST_CURVES = 60  # in the bargain; every buyer gets its mark
LINEAR_SPAN = 50  # Prices further apart than this factor get a logarithmic axis.
FLAT = 1e-2  # A gain below this share of d would not show on an axis of utility.

# The shape, look and name of a grant's mark. They are drawn in this order, so that nothing hides a rejection.
GRANT_MARKS = {
    "accepted": ("diamond", "black", "Accepted grant"),
    "silent": ("triangle", "orange", "Unanswered grant"),
    "rejected": ("cross", "vermilion", "Rejected grant"),
}


def revenue_chart(record: Round, units: Units, cost: float = 0.0, valuation: Valuation = PAPERS) -> Chart:
    """A relay with a cost sets its price by the profit, so the chart then shows that."""
    curve = ProfitCurve(record.users, record.budget, cost, valuation)
    best_price, most = curve.peak()
    limits = curve.entry_prices or [3 * best_price] * (most > 0)
    marked = [price for price in (record.price, record.clearing_price, best_price) if price >= LEAST]
    highest = max(marked + limits[-1:], default=1.0)
    if highest > LINEAR_SPAN * min(marked, default=highest):
        x = log_axis(f"Price ({units.price})", min(marked) / 10, highest * 1.5)
        grid = np.geomspace(x.low, x.high, 300)
    else:
        x = linear_axis(f"Price ({units.price})", 0, highest * 1.05)
        grid = np.linspace(x.low, x.high, 300)
    prices = np.union1d(grid, [price for price in marked + limits[-100:] if price >= x.low])

    earning, earned = "profit" if cost else "revenue", record.profit
    y = linear_axis(f"{earning.title()} ({units.value})", 1.08 * min(0, earned), 1.08 * max(most, earned))
    chart = Chart(f"The relay's {earning}", x, y)
    profits = curve.at(prices)
    chart.line(prices[profits >= y.low], profits[profits >= y.low], "blue")
    for name, price, look in ("Chosen", record.price, "vermilion"), ("Clearing", record.clearing_price, "black dotted"):
        chart.upright(price, look, f"{name} price {price:.4g}" + " (off the scale)" * (price < x.low))
    chart.marks(record.price, earned, "diamond", "black", f"Earned: {earned:.4g}")
    if limits:
        chart.marks(best_price, most, "ring", "black", f"Peak: {most:.4g} at {best_price:.4g}")
    return chart


def bargain_chart(record: Round, coloured: list[str], valuation: Valuation = PAPERS) -> Chart:
    """Every buyer's curve, scaled so that its ideal is at (1, 1). Under the KSBS the grants lie on one level, k.

    `coloured` are the users that have a colour in the run's other charts, and keep it here if they can.
    """
    entries = sorted(record.users, key=lambda entry: natural_order(entry.name))
    price = record.price
    users = [valuation.buyer(entry.a, entry.b, entry.d, entry.weight) for entry in entries]
    grant, payment = np.array([entry.grant for entry in entries]), np.array([entry.payment for entry in entries])
    ideal = np.array([user.ideal(record.budget, price) for user in users])
    best = np.array([user.surplus(price, power) for user, power in zip(users, ideal, strict=True)])
    buyers = np.flatnonzero(best > LEAST)
    across = np.minimum(grant[buyers] / ideal[buyers], 4)
    at_the_price = np.array([user.surplus(price, power) for user, power in zip(users, grant, strict=True)])
    kept = at_the_price + (price * grant - payment)
    up = np.clip(kept[buyers] / best[buyers], -1, 4)

    x = linear_axis("Power (share of the user's ideal)", 0, 1.06 * across.max(initial=1))
    y = linear_axis("Surplus (share of the ideal surplus)", 1.06 * up.min(initial=0), 1.06 * up.max(initial=1))
    chart = Chart("The users' bargain", x, y)
    if not buyers.size:
        chart.message = "Nobody buys at this price"
        return chart

    shares = np.linspace(0, 1, 40) ** 2  # finer where the curves are steep
    drawn = buyers[np.linspace(0, len(buyers) - 1, min(len(buyers), MOST_CURVES)).astype(int)]
    curves = [np.array([users[i].surplus(price, ideal[i] * share) for share in shares]) / best[i] for i in drawn]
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


def utility_chart(
    entry: Entry, channel: KnownChannel, price: float, budget: float, units: Units, valuation: Valuation = PAPERS
) -> Chart:
    """On the true channel. Without d it shows the gain over the direct link."""
    a, b, d = channel
    buyer = valuation.buyer(a, b, d or 0.0, entry.weight)
    ideal = buyer.ideal(budget, price)
    reach = max(min(budget, 2.5 * ideal) or budget, entry.grant)
    powers = np.union1d(reach * np.linspace(0, 1, 50) ** 2, [ideal, entry.grant])
    gains = np.array([buyer.surplus(price, power) for power in powers])
    is_gain = d is None or 0 < np.ptp(gains) < FLAT * buyer.utility(0)
    direct = 0.0 if is_gain else buyer.utility(0)
    at_grant = buyer.value(entry.grant) - entry.payment
    low, high = min(gains.min(), at_grant), max(gains.max(), at_grant)
    margin = 0.08 * (high - low)

    x = linear_axis(f"Power ({units.power})", 0, reach)
    title = f"Gain over the direct link ({units.value})" if is_gain else f"Utility ({units.value})"
    chart = Chart(entry.name, x, linear_axis(title, direct + low - margin, direct + high + margin))
    chart.line(powers, direct + gains, "blue")
    chart.marks(ideal, direct + buyer.surplus(price, ideal), "ring", "black", "Ideal")
    chart.marks(entry.grant, direct + at_grant, *GRANT_MARKS[entry.verdict])
    chart.level(direct, "grey thin dashed", "No relay")
    return chart
