"""The market of section 20, solved by plain bisection on the slopes. That serves for ordinary channels."""

from collections.abc import Callable, Sequence
from math import fsum, log, log2
from typing import NamedTuple

from relaymarket.conformance.spec.messages import Fields

# Each user is a, b, d and a weight. Under df the last cannot be helped, since the relay hears it worse than the
# destination does.
REPORTS = [(9.0, 0.7, 1.0, 1.0), (4.0, 0.9, 0.25, 2.0), (30.0, 0.2, 0.0, 0.5), (2.0, 0.5, 3.0, 1.0)]
MARKETS: dict[str, Fields] = {
    "rate": {"utility": "rate", "relaying": "af", "cost": 0.0},
    "df": {"utility": "rate", "relaying": "df", "cost": 0.0},
    "cost": {"utility": "rate", "relaying": "af", "cost": 0.2},
    "weights": {"utility": "snr", "relaying": "af", "cost": 0.0},
}


def _first(holds: Callable[[float], bool], high: float) -> float:
    """The least number from 0 to `high` for which it holds, or `high`."""
    low = 0.0
    if holds(low):
        return low
    while low < (middle := (low + high) / 2) < high:
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


class Valuer(NamedTuple):
    a: float
    b: float
    d: float
    weight: float
    utility: str
    relaying: str

    def _link(self, power: float) -> tuple[float, float]:
        """The SNR, and its slope."""
        a, b, d = self.a, self.b, self.d
        if self.relaying == "af":
            return d + b * power / (1 + b * power / a), b / (1 + b * power / a) ** 2
        g = b * (a + 1) / a
        return max(d, min(a, d + g * power)), g if d + g * power < a else 0.0

    def surplus(self, price: float, power: float) -> float:
        snr, _ = self._link(power)
        gain = snr - self.d if self.utility == "snr" else log2((1 + snr) / (1 + self.d))
        return self.weight * gain - price * power

    def ideal(self, cap: float, price: float) -> float:
        def wants_no_more(power: float) -> bool:
            snr, slope = self._link(power)
            return self.weight * slope / (1 if self.utility == "snr" else (1 + snr) * log(2)) <= price

        return _first(wants_no_more, cap)


def book_of(market: Fields) -> list[Valuer]:
    return [Valuer(*report, market["utility"], market["relaying"]) for report in REPORTS]


def demand(book: Sequence[Valuer], budget: float, price: float) -> float:
    return fsum(user.ideal(2 * budget, price) for user in book)


def clearing_price(book: Sequence[Valuer], budget: float) -> float:
    return _first(lambda price: demand(book, budget, price) <= budget, high=100.0)


def bargain(book: Sequence[Valuer], budget: float, price: float) -> tuple[float, list[float]]:
    """k, and the grants."""
    ideals = [user.ideal(budget, price) for user in book]
    if fsum(ideals) <= budget * (1 + 1e-12):
        return 1.0, ideals

    def grant(user: Valuer, ideal: float, k: float) -> float:
        return _first(lambda power: user.surplus(price, power) >= k * user.surplus(price, ideal), ideal)

    def grants(k: float) -> list[float]:
        return [grant(user, ideal, k) for user, ideal in zip(book, ideals, strict=True)]

    k = _first(lambda k: fsum(grants(k)) >= budget, high=1.0)
    return k, grants(k)
