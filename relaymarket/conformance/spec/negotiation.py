"""A user's answers in a negotiation, as section 21 defines them."""

from decimal import Decimal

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
