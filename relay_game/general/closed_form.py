"""The built-in utilities and ways of relaying. With x = power/width, the slope of each one's value is

    entry/((1 + Ax)(1 + Bx))       up to a power `cap`, and 0 beyond it

    snr, af     A = 1    B = 1                width = a/b          entry = wb
    rate, af    A = 1    B = 1 + a/(1 + d)    width = a/b          entry = wb/((1 + d) ln 2)
    rate, df    A = 0    B = 1                width = (1 + d)/g    entry = wg/((1 + d) ln 2)    cap = (a − d)/g

So demand is the root of a quadratic. `alpha` is A. `gap` is B − A, which is kept apart because it may be tiny.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from relay_game.demand import demand
from relay_game.link import gain_from_relay, surplus
from relay_game.market import EPSILON, LARGEST, TINY, Floats, PerMarket, Users
from relay_game.valuation import Shortfall, Valuation

FREE = 1e-230  # This stands in for a price of 0. Long before it, every user in range asks for all that it can use.


@dataclass(eq=False)
class ClosedForm(Valuation):
    resolution = EPSILON
    most_in_auction = 10_000

    entry: Floats
    width: Floats
    budget: PerMarket
    alpha: float = 1.0
    gap: Floats | float = 0.0
    cap: Floats | None = None

    def value(self, power: Any) -> Floats:
        useful = power if self.cap is None else np.minimum(power, self.cap)
        x = useful / self.width
        bent = 1 + self.alpha * x
        return np.asarray(self.entry * useful / bent * _log_ratio(self.gap * x / bent))

    def slopes(self, power: Any) -> tuple[Floats, Floats]:
        slope, first, second = self._curve(power)
        slope = slope if self.cap is None else slope * (power < self.cap)
        return slope, slope * (self.alpha / first + (self.alpha + self.gap) / second) / self.width

    def ideal(self, price: Any) -> Floats:
        return self._demand(price + FREE)[0]

    def response(self, price: Any) -> tuple[Floats, Floats]:
        price = price + FREE
        ideal, root = self._demand(price)
        moves = self.entry > price
        if self.cap is not None:
            moves = moves & (price >= self._curve(self.cap)[0])
        return ideal, self.entry * moves / price / root * self.width / price

    def corners(self, lowest: PerMarket) -> tuple[Floats, Floats | None]:
        jumps = self.width / ((2 * self.alpha + self.gap) * (self.entry + FREE)) * (self.entry > lowest)
        if self.cap is None:
            return self.entry, jumps
        return np.concatenate([self.entry, self._curve(self.cap)[0]]), np.concatenate([jumps, np.zeros_like(jumps)])

    def shortfall(self, price: Any, ideal: Floats) -> Shortfall:
        """It is measured back from the ideal power, so that it keeps its digits where the surplus is flat."""
        slope, first, _ = self._curve(ideal)
        is_held_back = ideal >= (self.budget if self.cap is None else np.minimum(self.cap, self.budget))
        margin = np.maximum(slope - price, 0.0) * is_held_back
        alpha, beta = self.alpha / self.width, (self.alpha + self.gap) / self.width
        gap = self.gap / ((self.alpha + self.gap) * first)

        def at(power: Floats) -> tuple[Floats, Floats]:
            short = ideal - power
            # Between the power and the ideal one, the slope's two factors grow by these shares.
            q, r = alpha * short / (1 + alpha * power), beta * short / (1 + beta * power)
            z = gap * r
            ratio = _log_ratio(z)
            below_one = np.where(z < 1e-5, z * (0.5 - z / 3), 1 - ratio)
            return short * (margin + slope * (r * ratio - below_one)), margin + slope * (q + r + q * r)

        return at

    def _curve(self, power: Any) -> tuple[Floats, Floats, Floats]:
        """The slope as if there were no cap, and its two factors."""
        x = power / self.width
        first = 1 + self.alpha * x
        second = first + self.gap * x
        return self.entry / first / second, first, second

    def _demand(self, price: Any) -> tuple[Floats, Any]:
        """The ideal power, and the square root in its formula."""
        t = np.maximum(self.entry - price, 0.0) / price
        if self.cap is not None:
            return np.minimum(np.minimum(t, LARGEST) * self.width, np.minimum(self.cap, self.budget)), 1.0
        both = 2 + self.gap
        root = np.sqrt(both * both + (4 * both - 4) * t)
        return np.minimum(2 * t / (both + root) * self.width, self.budget), root


class PaperValuation(ClosedForm):
    """SNR under amplify-and-forward, for which the paper has the prices and the bargain in closed form."""

    def __init__(self, a: Floats, b: Floats, budget: PerMarket) -> None:
        self.a, self.b, self.budget = a, b, budget
        self.entry, self.root_b, self.width = Users.of(a, b)

    @property
    def users(self) -> Users:
        return Users(self.entry, self.root_b, self.width)

    def ideal(self, price: Any) -> Floats:
        return demand(self.users, self.budget, price)

    def surplus(self, price: Any, power: Any) -> Floats:
        return surplus(self.a, self.b, price, power)


def rate_valuation(relaying: str, a: Floats, b: Floats, d: Floats, weights: Any, budget: PerMarket) -> ClosedForm:
    direct = 1 + np.minimum(d, LARGEST**2)  # Beyond that no relay adds a digit to the rate, and slopes would underflow.
    worth = weights / (direct * np.log(2))
    if relaying == "af":
        b, _, width = Users.of(a, b)
        return ClosedForm(worth * b, width, budget, gap=a / direct)
    g, cap = decoding(a, b, d)
    return ClosedForm(worth * g * (cap > 0), direct / g, budget, alpha=0.0, gap=1.0, cap=cap)


def decoding(a: Floats, b: Floats, d: Floats) -> tuple[Floats, Floats]:
    """g, and the power at which the destination hears as well as the relay. They are 1 and 0 where it cannot help."""
    helps = (a > d) & (b > 0)
    g = np.where(helps, gain_from_relay(a, b), 1.0)
    return g, np.where(helps, a - d, 0.0) / g


def _log_ratio(z: Floats) -> Floats:
    """ln(1 + z)/z, which is 1 at 0."""
    z = z + TINY
    return np.asarray(np.log1p(z) / z)
