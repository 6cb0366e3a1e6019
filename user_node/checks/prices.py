"""The clearing price and the optimal price of a book in the paper's market: docs/protocol.md, section 6."""

from collections.abc import Iterator, Sequence
from math import fsum, inf, nextafter, sqrt
from sys import float_info

from user_node.checks.buyer import Buyer
from user_node.checks.tolerance import at_most, near


def _prefix_sums(buyers: Sequence[Buyer]) -> Iterator[tuple[float, float]]:
    """S₁ and S₂ over the user with the highest b, then over the two highest, and so on."""
    s1 = s2 = 0.0
    for buyer in sorted(buyers, key=lambda buyer: -buyer.b):
        a, b = buyer.a, buyer.b
        if a > 0 and b > 0:
            s1 += a / sqrt(b)
            s2 += a / b
            yield s1, s2


def demand(buyers: Sequence[Buyer], budget: float, price: float) -> float:
    return fsum(buyer.ideal(budget, price) for buyer in buyers)


def clearing_price(buyers: Sequence[Buyer], budget: float) -> float:
    price = max(((s1 / (budget + s2)) ** 2 for s1, s2 in _prefix_sums(buyers)), default=0.0)
    # Rounding can leave the price a few doubles too low. The steps double, so that this ends soon.
    step = nextafter(price, inf) - price
    while demand(buyers, budget, price) > budget:
        price += step
        step *= 2
    return price


def _candidates(buyers: Sequence[Buyer], budget: float, clearing: float) -> list[tuple[float, float]]:
    """Each price at which revenue may peak, after what it earns. The clearing price sells the whole budget."""
    candidates = [(clearing * budget, clearing)]
    for s1, s2 in _prefix_sums(buyers):
        peak = (s1 / (2 * s2)) ** 2
        if peak > clearing:
            candidates.append((peak * s2, peak))
    return candidates


def optimal_price(buyers: Sequence[Buyer], budget: float, clearing: float) -> float:
    _, price = max(_candidates(buyers, budget, clearing))
    return price


def is_optimal(buyers: Sequence[Buyer], budget: float, clearing: float, price: float) -> bool:
    """Revenue can have peaks that tie, so a price is also judged by what it earns (R-price)."""
    candidates = _candidates(buyers, budget, clearing)
    most, best = max(candidates)
    if any(near(price, candidate) and near(earned, most) for earned, candidate in candidates):
        return True
    # One step of a double moves demand by this much revenue, so the best price is known no better.
    one_step = float_info.epsilon * best * fsum(buyer.a / buyer.b for buyer in buyers if buyer.b > best)
    earned = price * demand(buyers, budget, price)
    return best > 0 and at_most(clearing, price) and at_most(most - 8 * one_step, earned)
