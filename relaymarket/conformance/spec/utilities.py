"""The market of section 20, solved by plain bisection on the slopes. That serves for ordinary channels."""

from collections.abc import Callable, Sequence
from math import fsum, log, log1p
from typing import NamedTuple

from relaymarket.conformance.spec import solver
from relaymarket.conformance.spec.messages import Fields
from relaymarket.conformance.spec.negotiation import answers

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
        """The SNR that the power adds, and its slope."""
        a, b, d = self.a, self.b, self.d
        if self.relaying == "af":
            return b * power / (1 + b * power / a), b / (1 + b * power / a) ** 2
        g = b * (a + 1) / a
        return max(0.0, min(a - d, g * power)), g if g * power < a - d else 0.0

    def surplus(self, price: float, power: float) -> float:
        added, _ = self._link(power)
        gain = added if self.utility == "snr" else log1p(added / (1 + self.d)) / log(2)
        return self.weight * gain - price * power

    def _worth_of_more(self, power: float) -> float:
        added, slope = self._link(power)
        return self.weight * slope / (1 if self.utility == "snr" else (1 + self.d + added) * log(2))

    @property
    def entry(self) -> float:
        """The price from which it buys nothing."""
        return self._worth_of_more(0.0)

    def ideal(self, cap: float, price: float) -> float:
        return _first(lambda power: self._worth_of_more(power) <= price, cap)

    def power_for(self, cap: float, price: float, k: float) -> float:
        """The least power that gives the share k of the ideal surplus."""
        ideal = self.ideal(cap, price)
        return _first(lambda power: self.surplus(price, power) >= k * self.surplus(price, ideal), ideal)


class PaperValuer(NamedTuple):
    """A user that values SNR under af, over the whole range. Its weight is in its a and b."""

    a: float
    b: float

    @property
    def entry(self) -> float:
        return self.b

    def surplus(self, price: float, power: float) -> float:
        return float(solver.surplus(self, price, power))

    def ideal(self, cap: float, price: float) -> float:
        return float(solver.ideal(self, cap, price))

    def power_for(self, cap: float, price: float, k: float) -> float:
        return answers(self, cap, [[price, k]])[0]


AnyValuer = Valuer | PaperValuer


def valuer_of(stated: Fields) -> AnyValuer:
    """Takes the terms together with the fields of a REPORT."""
    a, b, weight = stated["a"], stated["b"], stated.get("weight", 1.0)
    if stated.get("utility", "snr") == "snr":
        return PaperValuer(weight * a, weight * b)
    return Valuer(a, b, stated.get("d", 0.0), weight, stated["utility"], stated.get("relaying", "af"))


def is_blurred(stated: Fields, price: float) -> bool:
    """Whether the price is so near a rounded entry price that section 20 leaves the user's checks in doubt."""
    is_rounded = stated.get("utility", "snr") != "snr" or stated.get("weight", 1) != 1
    return is_rounded and solver.close(price, valuer_of(stated).entry, 1e-3)


def book_of(market: Fields) -> list[Valuer]:
    return [Valuer(*report, market["utility"], market["relaying"]) for report in REPORTS]


def demand(book: Sequence[AnyValuer], budget: float, price: float) -> float:
    return fsum(user.ideal(2 * budget, price) for user in book)


def clearing_price(book: Sequence[AnyValuer], budget: float) -> float:
    return _first(lambda price: demand(book, budget, price) <= budget, high=max(user.entry for user in book))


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
