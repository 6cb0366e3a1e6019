"""The paper's market from a whole book, in scalars: docs/protocol.md, section 6.

It shares nothing with the relay's solver, so that a fault there cannot hide itself. A book is a list of (a, b).
"""

from collections.abc import Iterator, Sequence
from math import fsum, inf, nextafter, sqrt
from sys import float_info

from user_node.checks import at_most, ideal_power, near, surplus

Book = Sequence[tuple[float, float]]


def _prefix_sums(book: Book) -> Iterator[tuple[float, float]]:
    """S₁ and S₂ over the user with the highest b, then over the two highest, and so on."""
    s1 = s2 = 0.0
    for a, b in sorted(book, key=lambda user: -user[1]):
        if a > 0 and b > 0:
            s1 += a / sqrt(b)
            s2 += a / b
            yield s1, s2


def demand(book: Book, budget: float, price: float) -> float:
    return fsum(ideal_power(a, b, budget, price) for a, b in book)


def clearing_price(book: Book, budget: float) -> float:
    price = max(((s1 / (budget + s2)) ** 2 for s1, s2 in _prefix_sums(book)), default=0.0)
    # Rounding can leave the price a few doubles too low. The steps double, so that this ends soon.
    step = nextafter(price, inf) - price
    while demand(book, budget, price) > budget:
        price += step
        step *= 2
    return price


def _candidates(book: Book, budget: float, clearing: float) -> list[tuple[float, float]]:
    """Each price at which revenue may peak, after what it earns. The clearing price sells the whole budget."""
    candidates = [(clearing * budget, clearing)]
    for s1, s2 in _prefix_sums(book):
        peak = (s1 / (2 * s2)) ** 2
        if peak > clearing:
            candidates.append((peak * s2, peak))
    return candidates


def optimal_price(book: Book, budget: float, clearing: float) -> float:
    _, price = max(_candidates(book, budget, clearing))
    return price


def is_optimal(book: Book, budget: float, clearing: float, price: float) -> bool:
    """Revenue can have peaks that tie, so a price is also judged by what it earns (R-price)."""
    candidates = _candidates(book, budget, clearing)
    most, best = max(candidates)
    if any(near(price, candidate) and near(earned, most) for earned, candidate in candidates):
        return True
    # One step of a double moves demand by this much revenue, so the best price is known no better.
    one_step = float_info.epsilon * best * fsum(a / b for a, b in book if b > best)
    return best > 0 and at_most(clearing, price) and at_most(most - 8 * one_step, price * demand(book, budget, price))


def ksbs(book: Book, budget: float, price: float) -> tuple[float, list[float]]:
    """k, and each user's grant."""
    ideals = [ideal_power(a, b, budget, price) for a, b in book]
    if fsum(ideals) <= budget:
        return 1.0, ideals

    def grants(w: float) -> list[float]:
        return [_grant(a, b, budget, price, ideal, w) for (a, b), ideal in zip(book, ideals, strict=True)]

    # The grants fall as w = √(1 − k) rises. It can be tiny, so each step halves its logarithm's range.
    low, high = 1e-150, 1.0
    for _ in range(64):
        middle = sqrt(low * high)
        if fsum(grants(middle)) > budget:
            low = middle
        else:
            high = middle
    return 1 - high * high, grants(high)


def _grant(a: float, b: float, budget: float, price: float, ideal: float, w: float) -> float:
    """The least power that gives the share 1 − w² of the ideal surplus. The letters are the specification's."""
    if ideal == 0:
        return 0.0
    s = sqrt(price / b)
    u = (b - price) / (sqrt(b) * (sqrt(b) + sqrt(price)))
    x = b * budget / a
    d = surplus(a, b, price, ideal) / a
    gap = 0.0 if ideal < budget else (u - s * x) ** 2 / (1 + x)
    e = gap + w * w * d
    return a / b * 2 * (1 - w * w) * d / (e + 2 * s * u + sqrt(e * (e + 4 * s)))
