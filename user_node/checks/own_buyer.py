"""What power is worth by a researcher's functions. Only their values are known, so the ideal is searched for."""

from collections.abc import Callable
from functools import partial

from user_node.checks.peaks import peak
from user_node.checks.rate_buyer import CurvedBuyer
from user_node.checks.roots import LOWEST

Utility = Callable[[float], float]  # It takes the SNR.
Relaying = Callable[[float, float, float, float], float]  # It takes the power, a, b and d, and returns the SNR.

NOISE = 1e-10  # A function's values are trusted to this share of their size.
KINK = 1e-4  # A relay that takes slopes from values may miss a kink by this share of the power.


class OwnBuyer(CurvedBuyer):
    """Any power counts as ideal whose surplus is the best to within `rounding`.

    >>> buyer = OwnBuyer(1, 1, 0, 1, lambda snr: snr**0.5, lambda power, a, b, d: d + b * power)
    >>> round(buyer.ideal(budget=10, price=0.25), 5)
    4.0
    """

    def __init__(self, a: float, b: float, d: float, weight: float, utility: Utility, relaying: Relaying) -> None:
        super().__init__(a, b, d, weight)
        self._utility = utility
        self._relaying = relaying
        self._direct = utility(d)

    @property
    def entry_price(self) -> float:
        """It is not known, and need not be finite."""
        return 0.0

    def _snr(self, power: float) -> float:
        is_relayed = power and self.a and self.b
        return self._relaying(power, self.a, self.b, self.d) if is_relayed else self.d

    def added_snr(self, power: float) -> float:
        return self._snr(power) - self.d

    def value(self, power: float) -> float:
        return self.weight * (self._utility(self._snr(power)) - self._direct)

    def utility(self, power: float) -> float:
        return self.weight * self._utility(self._snr(power))

    def rounding(self, power: float) -> float:
        # A function such as log(1 + snr) is no more precise at a faint SNR than at an SNR of 1.
        noise = NOISE * self.weight * (abs(self._direct) + abs(self._utility(self._snr(power) + 1)))
        bend = 2 * self.value(power) - self.value(power * (1 - KINK)) - self.value(power * (1 + KINK))
        return noise + abs(bend)

    def ideal(self, budget: float, price: float) -> float:
        surplus = partial(self.surplus, price)
        # The peak may be many decades under the budget, so the search first walks down to it.
        power, here = budget, surplus(budget)
        while (below := surplus(power / 8)) >= here:
            power, here = power / 8, below
            if power < LOWEST or here + price * power <= 0:
                return 0.0
        best = max(power, peak(surplus, power / 8, min(budget, 8 * power)), key=surplus)
        return best if surplus(best) > 0 else 0.0

    def ideal_range(self, budget: float, price: float) -> tuple[float, float]:
        ideal = self.ideal(budget, price)
        rounding = self.rounding(ideal)
        enough = self.surplus(price, ideal) - rounding
        first_step = NOISE * ideal or (rounding / price if price else 0.0) or budget

        down = up = first_step
        while down < ideal and self.surplus(price, ideal - down) >= enough:
            down *= 2
        while ideal + up < budget and self.surplus(price, ideal + up) >= enough:
            up *= 2
        return max(0.0, ideal - down), min(budget, ideal + up)
