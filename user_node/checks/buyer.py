"""What the relay's power is worth to one user. Each formula keeps its digits at a price just under b."""

from math import sqrt
from typing import NamedTuple


class Buyer(NamedTuple):
    """A user, as its report describes it.

    >>> buyer = Buyer(a=4, b=1)
    >>> buyer.ideal(budget=10, price=0.25), buyer.value(power=4), buyer.surplus(price=0.25, power=4)
    (4.0, 2.0, 1.0)
    """

    a: float
    b: float

    def added_snr(self, power: float) -> float:
        """The SNR that the power adds to the direct link's."""
        a, b = self
        return b * power / (1 + b * power / a) if a else 0.0

    def value(self, power: float) -> float:
        """The most that the user would pay for the power. The paper's user values the SNR itself."""
        return self.added_snr(power)

    def ideal(self, budget: float, price: float) -> float:
        """Lemma 1: the power with the largest surplus."""
        a, b = self
        if a == 0 or b <= price:
            return 0.0
        if price == 0:
            return budget
        return min(budget, a / b * (b - price) / (sqrt(price) * (sqrt(b) + sqrt(price))))

    def surplus(self, price: float, power: float) -> float:
        """The power's value, less what it costs."""
        a, b = self
        x = b * power / a if a else 0.0
        return power * ((b - price) - price * x) / (1 + x)

    def surplus_slope(self, price: float, power: float) -> float:
        """What one more unit of power would add to the surplus."""
        a, b = self
        x = b * power / a
        return ((b - price) - price * x * (2 + x)) / (1 + x) ** 2

    def power_for_share(self, budget: float, price: float, w: float) -> float:
        """The least power that gives the share 1 − w² of the ideal surplus. The letters are the specification's."""
        ideal = self.ideal(budget, price)
        if ideal == 0:
            return 0.0
        a, b = self
        s = sqrt(price / b)
        u = (b - price) / (sqrt(b) * (sqrt(b) + sqrt(price)))
        x = b * budget / a
        d = self.surplus(price, ideal) / a
        gap = 0.0 if ideal < budget else (u - s * x) ** 2 / (1 + x)
        e = gap + w * w * d
        return a / b * 2 * (1 - w * w) * d / (e + 2 * s * u + sqrt(e * (e + 4 * s)))
