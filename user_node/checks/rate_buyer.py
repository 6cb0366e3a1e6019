"""What the relay's power is worth to a user that values its rate: docs/extensions.md, section 20."""

from math import log, log1p, sqrt

from user_node.checks.buyer import Buyer
from user_node.checks.roots import falling_root

LN2 = log(2)


class CurvedBuyer(Buyer):
    """A user whose surplus is the difference of two rounded numbers, and has no inverse in closed form."""

    @property
    def is_exact(self) -> bool:
        return False

    def surplus(self, price: float, power: float) -> float:
        return self.value(power) - price * power

    def power_for_share(self, budget: float, price: float, w: float) -> float:
        ideal = self.ideal(budget, price)
        wanted = (1 - w * w) * self.surplus(price, ideal)
        if wanted <= 0:
            return 0.0
        return falling_root(lambda power: 1 - self.surplus(price, power) / wanted, high=ideal)


class RateBuyer(CurvedBuyer):
    """The relay amplifies its signal.

    >>> buyer = RateBuyer(a=4, b=2, d=1)
    >>> round(buyer.value(power=2), 9), round(buyer.ideal(budget=10, price=1 / (8 * LN2)), 9)
    (1.0, 2.0)
    """

    @property
    def entry_price(self) -> float:
        return self.weight * self.b / ((1 + self.d) * LN2) if self.a else 0.0

    def value(self, power: float) -> float:
        return self.weight * log1p(self.added_snr(power) / (1 + self.d)) / LN2

    def utility(self, power: float) -> float:
        return self.weight * log1p(self.d + self.added_snr(power)) / LN2

    def ideal(self, budget: float, price: float) -> float:
        entry = self.entry_price
        if entry <= price:
            return 0.0
        if price == 0:
            return budget
        # This is the specification's formula, arranged so that a price near 0 overflows nothing.
        most_gain = self.a / (1 + self.d)
        root_t = sqrt(entry - price) / sqrt(price)
        linear = (2 + most_gain) / root_t
        x = 2 * root_t / (linear + sqrt(linear * linear + 4 * (1 + most_gain)))
        return min(budget, self.a / self.b * x)


class DecodedRateBuyer(RateBuyer):
    """The relay decodes its signal, and so helps only until the destination hears it as well as the relay does.

    >>> buyer = DecodedRateBuyer(a=3, b=0.75, d=1)
    >>> buyer.value(power=5), buyer.ideal(budget=10, price=0)
    (1.0, 2.0)
    """

    @property
    def _gain(self) -> float:
        return self.b * (self.a + 1) / self.a if self.a > self.d else 0.0

    @property
    def entry_price(self) -> float:
        return self.weight * self._gain / ((1 + self.d) * LN2)

    def added_snr(self, power: float) -> float:
        return max(0.0, min(self.a - self.d, self._gain * power))

    def ideal(self, budget: float, price: float) -> float:
        entry = self.entry_price
        if entry <= price:
            return 0.0
        added = self.a - self.d
        if price:
            added = min(added, (entry - price) / price * (1 + self.d))
        return min(budget, added / self._gain)
