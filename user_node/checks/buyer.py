"""What the relay's power is worth to a user that values SNR. Each formula keeps its digits at a price just under b."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import sqrt

BLUR = 1e-14  # Two programs that work out an entry price from a report agree on it to this share.


@dataclass(slots=True)
class Buyer:
    """A user of the paper's market, as its report describes it. With a weight w, it acts as one with wa and wb.

    Its subclasses value the power in other ways.

    >>> buyer = Buyer(a=4, b=1)
    >>> buyer.ideal(budget=10, price=0.25), buyer.value(power=4), buyer.surplus(price=0.25, power=4)
    (4.0, 2.0, 1.0)
    """

    a: float
    b: float
    d: float = 0.0
    weight: float = 1.0

    @property
    def is_exact(self) -> bool:
        """Whether its entry price is b itself, so that every program finds the same ideal power."""
        return self.weight == 1

    @property
    def entry_price(self) -> float:
        """It buys only below this price."""
        return self.weight * self.b if self.a else 0.0

    def added_snr(self, power: float) -> float:
        """The SNR that the power adds to the direct link's."""
        a, b = self.a, self.b
        return b * power / (1 + b * power / a) if a else 0.0

    def value(self, power: float) -> float:
        """The most that the user would pay for the power."""
        return self.weight * self.added_snr(power)

    def utility(self, power: float) -> float:
        """What the whole link is worth to the user, before it pays."""
        return self.weight * self.d + self.value(power)

    def ideal(self, budget: float, price: float) -> float:
        """Lemma 1: the power with the largest surplus."""
        entry = self.entry_price
        if entry <= price:
            return 0.0
        if price == 0:
            return budget
        return min(budget, self.a / self.b * (entry - price) / (sqrt(price) * (sqrt(entry) + sqrt(price))))

    def ideal_range(self, budget: float, price: float) -> tuple[float, float]:
        """The least and the most that another program may find the ideal power to be."""
        if self.is_exact:
            ideal = self.ideal(budget, price)
            return ideal, ideal
        return self.ideal(budget, price * (1 + BLUR)), self.ideal(budget, price * (1 - BLUR))

    def surplus(self, price: float, power: float) -> float:
        """The power's value, less what it costs."""
        x = self.b * power / self.a if self.a else 0.0
        return power * ((self.weight * self.b - price) - price * x) / (1 + x)

    def rounding(self, power: float) -> float:
        """By how much another program's surplus at this power may differ, however small that surplus is."""
        return 0.0 if self.is_exact else BLUR * self.value(power)

    def demands(self, budget: float, quotes: Iterable[tuple[float, float]]) -> tuple[float, ...]:
        """For each price and k, the least power that gives k times the ideal surplus at that price.

        >>> Buyer(a=4, b=1).demands(budget=10, quotes=[(0.25, 1), (0.25, 0), (2, 1)])
        (4.0, 0.0, 0.0)
        """
        powers = []
        for price, k in quotes:
            power = self.ideal(budget, price)
            if k < 1:
                power = min(power, self.power_for_share(budget, price, sqrt(1 - k)))
            powers.append(power)
        return tuple(powers)

    def power_for_share(self, budget: float, price: float, w: float) -> float:
        """The least power that gives the share 1 − w² of the ideal surplus. The letters are the specification's."""
        ideal = self.ideal(budget, price)
        if ideal == 0:
            return 0.0
        a, b = self.weight * self.a, self.weight * self.b
        s = sqrt(price / b)
        u = (b - price) / (sqrt(b) * (sqrt(b) + sqrt(price)))
        x = b * budget / a
        d = self.surplus(price, ideal) / a
        gap = 0.0 if ideal < budget else (u - s * x) ** 2 / (1 + x)
        e = gap + w * w * d
        return a / b * 2 * (1 - w * w) * d / (e + 2 * s * u + sqrt(e * (e + 4 * s)))
