"""A user's answers in a negotiation, as section 21 defines them."""

from decimal import Decimal
from math import sqrt

from relaymarket.conformance.spec import solver

MAX_STEPS = 20

# Prices and ks: both ends of their ranges, an ideal power that the budget caps, and a k next to 1.
QUOTES = [[price, k] for price in (0.0, 1e-9, 0.05, 0.4, 1e60) for k in (0.0, 0.3, 0.9, 1 - 2**-20, 1.0)]


def answers(channel: solver.Channel, budget: float, quotes: list[list[float]]) -> list[float]:
    return [_answer(channel, budget, price, k) for price, k in quotes]


@solver.precise
def _answer(channel: solver.Channel, budget: float, price: float, k: float) -> float:
    ideal = solver.ideal(channel, budget, price)
    if ideal == 0 or k == 1:
        return float(ideal)
    return float(solver.power_for(channel, price, Decimal(k) * solver.surplus(channel, price, ideal)))


def quick_answer(channel: solver.Channel, budget: float, price: float, k: float) -> float:
    """By the formulas of section 6 in doubles, for the users that the kit plays, which answer thousands of quotes."""
    a, b = channel
    if a == 0 or b <= price or k == 0:
        return 0.0
    s, u = sqrt(price / b), (b - price) / (sqrt(b) * (sqrt(b) + sqrt(price)))
    ideal = min(budget, a / b * u / s) if price else budget
    if k == 1:
        return ideal
    x = b * ideal / a
    best = ideal * ((b - price) - price * x) / (1 + x) / a
    e = (1 - k) * best + ((u - s * x) ** 2 / (1 + x) if ideal == budget else 0.0)
    return min(ideal, a / b * 2 * k * best / (e + 2 * s * u + sqrt(e * (e + 4 * s))))
