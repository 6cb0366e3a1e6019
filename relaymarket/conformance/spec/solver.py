"""The market of section 6, from the paper's plain formulas in 150-digit arithmetic.

A node needs the rearranged formulas of the specification to keep its digits. The kit has digits to spare, so it can
use the plain ones, and a mistake in the rearranging cannot hide.
"""

from collections.abc import Callable, Iterator, Sequence
from decimal import Context, Decimal, localcontext
from functools import wraps
from math import inf, nextafter

Channel = tuple[float, float]  # a and b
Book = Sequence[Channel]
Number = float | Decimal

ZERO = Decimal(0)
EXACT_ENOUGH = Decimal("1e-20")
TOLERANCE = 1e-9


def precise[**P, T](calculate: Callable[P, T]) -> Callable[P, T]:
    @wraps(calculate)
    def precisely(*args: P.args, **kwargs: P.kwargs) -> T:
        with localcontext(Context(prec=150)):
            return calculate(*args, **kwargs)

    return precisely


def close(x: Number, y: Number, tolerance: float = TOLERANCE) -> bool:
    """x ≈ y"""
    return abs(float(x) - float(y)) <= tolerance * max(float(x), float(y))


def at_most(x: Number, y: Number, tolerance: float = TOLERANCE) -> bool:
    """x ≲ y"""
    return float(x) <= float(y) or close(x, y, tolerance)


def round_up(price: Decimal) -> float:
    """The least double that is not below the price, so that demand there is no larger."""
    return float(price) if Decimal(float(price)) >= price else nextafter(float(price), inf)


@precise
def ideal(channel: Channel, budget: float, price: Number) -> Decimal:
    a, b = map(Decimal, channel)
    if a == 0 or b <= Decimal(price):
        return ZERO
    return min(Decimal(budget), a / b * ((b / Decimal(price)).sqrt() - 1)) if price else Decimal(budget)


@precise
def surplus(channel: Channel, price: float, power: Number) -> Decimal:
    a, b, p = map(Decimal, (*channel, power))
    return (b * p / (1 + b * p / a) if a else 0) - Decimal(price) * p


@precise
def revenue(book: Book, budget: float, price: Number) -> Decimal:
    return Decimal(price) * min(Decimal(budget), sum((ideal(channel, budget, price) for channel in book), ZERO))


@precise
def clearing_price(book: Book, budget: float) -> Decimal:
    """Comes down through the intervals between the b's, to the first in which demand reaches the budget."""
    for low, _, s1, s2 in _intervals(book):
        if (price := (s1 / (Decimal(budget) + s2)) ** 2) >= low:
            return price
    return ZERO


@precise
def optimal_price(book: Book, budget: float) -> Decimal:
    """Algorithm 1 of the paper: the best price in each interval, and then the best of those."""
    floor = clearing_price(book, budget)
    earned = {}
    for low, high, s1, s2 in _intervals(book):
        if high > floor:
            peak = max(min((s1 / (2 * s2)) ** 2, high), low, floor)
            earned[peak] = s1 * peak.sqrt() - s2 * peak
    enough = max(earned.values(), default=ZERO) * (1 - Decimal("1e-12"))
    return min((price for price in earned if earned[price] >= enough), default=ZERO)


@precise
def is_optimal(book: Book, budget: float, price: float) -> bool:
    """Whether R-price lets a relay call this price optimal."""
    best = optimal_price(book, budget)
    earned = revenue(book, budget, price) + max(_rounding(book, best), _rounding(book, Decimal(price)))
    as_good = at_most(clearing_price(book, budget), price) and at_most(revenue(book, budget, best), earned)
    return as_good or close(price, best)


def _rounding(book: Book, price: Decimal) -> Decimal:
    """How far off the revenue at this price may be when it is worked out in doubles."""
    s2 = sum((Decimal(a) / Decimal(b) for a, b in book if b and at_most(price, b)), ZERO)
    return 8 * price * s2 / 2**52


@precise
def power_for(channel: Channel, price: float, wanted: Number, least: bool = True) -> Decimal:
    """A power at which a buyer's surplus is `wanted`: one of the two roots of a quadratic."""
    a, b, cost, t = map(Decimal, (*channel, price, wanted))
    linear = b - cost - t * b / a
    spread = max(ZERO, linear**2 - 4 * cost * b / a * t).sqrt()
    return 2 * t / (linear + spread if least else linear - spread)


@precise
def bargain(book: Book, budget: float, price: float, shared: float | None = None) -> tuple[float, list[float]]:
    """k and the grants. `shared` is the power handed out, where that is not the whole budget."""
    total = Decimal(budget if shared is None else shared)
    ideals = [ideal(channel, budget, price) for channel in book]
    if sum(ideals, ZERO) <= total * (1 + EXACT_ENOUGH):
        return 1.0, [float(power) for power in ideals]
    best = [surplus(channel, price, power) for channel, power in zip(book, ideals, strict=True)]

    def grants(w: Decimal) -> list[Decimal]:
        """Near k = 1 the grants are smooth in w = √(1 − k), and not in k."""
        return [
            power_for(channel, price, (1 - w * w) * t) if t else ZERO for channel, t in zip(book, best, strict=True)
        ]

    w = falling_root(lambda w: sum(grants(w), ZERO) / total - 1, low=Decimal("1e-70"), high=Decimal(1))
    return float(1 - w * w), [float(grant) for grant in grants(w)]


def falling_root(function: Callable[[Decimal], Decimal], low: Decimal, high: Decimal) -> Decimal:
    """Where a falling function is 0. It halves the range of magnitudes, and then takes the Illinois method's steps."""
    above = below = None
    moved_low = None
    while True:
        if above is None or below is None or high > 2 * low:
            middle = (low * high).sqrt()
        else:
            middle = low + (high - low) * above / (above - below)
        value = function(middle)
        if abs(value) <= EXACT_ENOUGH or high - low <= high * Decimal("1e-100"):
            return middle
        # An end that stays twice in a row counts half, so that it is drawn in too.
        if value > 0:
            low, above, below = middle, value, below / 2 if moved_low and below else below
        else:
            high, below, above = middle, value, above / 2 if moved_low is False and above else above
        moved_low = value > 0


def _intervals(book: Book) -> Iterator[tuple[Decimal, Decimal, Decimal, Decimal]]:
    """From the top down: the ends of each interval of prices, and S₁ and S₂ over those who buy in it."""
    ranked = sorted(((Decimal(b), Decimal(a)) for a, b in book if a > 0 and b > 0), reverse=True)
    s1 = s2 = ZERO
    for place, (b, a) in enumerate(ranked, 1):
        s1, s2 = s1 + a / b.sqrt(), s2 + a / b
        yield ranked[place][0] if place < len(ranked) else ZERO, b, s1, s2
