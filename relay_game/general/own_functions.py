"""A valuation from a researcher's own utility or way of relaying, of which only the values are known.

Each function is differentiated in its own argument, by central differences. Differences of the whole value would
lose most of their digits for a user far below the noise.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from relay_game.general.closed_form import ClosedForm, PaperValuation, decoding
from relay_game.market import SMALLEST, Floats, PerMarket
from relay_game.roots import find_root
from relay_game.valuation import Valuation

if TYPE_CHECKING:
    from relay_game.model import Model

STEP = 3e-5  # This is relative. A smaller step gives noisy curvatures, and a larger one blurs a kink.
GRID = 256  # Profit may have any shape, so this many prices are corners, and as many entry prices at most.
NOISE = 1e-12  # A function may be wrong by this share of its values.


class OwnValuation(Valuation):
    resolution = 1e-12
    most_in_auction = 2000

    def __init__(self, model: Model, a: Floats, b: Floats, d: Floats, weights: Any, budget: PerMarket) -> None:
        """Raises the function's error if it does not rise, is not concave or is not finite in this market."""
        self.model, self.d, self.budget = model, d, budget
        # A user without a link gets a made-up one, on which a function cannot divide by 0, and never buys.
        linked = (a > 0) & (b > 0)
        self.a, self.b = np.where(linked, a, 1.0), np.where(linked, b, 1.0)
        self.weights = weights * linked
        self.limit = budget * linked
        self.link: ClosedForm | None = None  # Its value is the SNR that a built-in relaying adds.
        if model.relaying == "af":
            self.link = PaperValuation(self.a, self.b, budget)
        elif model.relaying == "df":
            g, cap = decoding(a, b, d)
            self.link = ClosedForm(g * (cap > 0), np.ones_like(g), budget, alpha=0.0)
            self.limit = np.minimum(self.limit, cap)
            self.cap = cap
        self.straight_to = _straight_to(model)
        self.alone = model.worth(d)
        self._check()
        self.entry = self.slopes(np.zeros_like(d))[0]

    def value(self, power: Any) -> Floats:
        return np.asarray(self.weights * (self.model.worth(self._snr(power)) - self.alone))

    def slopes(self, power: Any) -> tuple[Floats, Floats]:
        slope, bend = self._slopes(np.minimum(power, self.limit))
        return slope * (power < self.cap) if self.model.relaying == "df" else slope, bend

    def ideal(self, price: Any) -> Floats:
        def error_at(power: Floats) -> tuple[Floats, Floats]:
            # The square root makes this nearly straight under amplify-and-forward.
            slope, bend = self._slopes(power)
            ratio = np.sqrt(price / slope)
            return ratio - 1, ratio * bend / (2 * slope)

        most = self.limit * (self.entry > price)
        return np.asarray(find_root(error_at, 0.0, most, start=most))

    def response(self, price: Any) -> tuple[Floats, Floats]:
        ideal = self.ideal(price)
        slope, bend = self._slopes(ideal)
        moves = (ideal > 0) & (bend > 0) & (slope <= price * (1 + 1e-9) + bend * ideal * 1e-9)
        return ideal, np.divide(1.0, bend, out=np.zeros_like(bend), where=moves)

    def corners(self, lowest: PerMarket) -> tuple[Floats, None]:
        entries = np.sort(self.entry, axis=0)[:: -(1 + len(self.entry) // GRID)]
        highest = entries[0] + SMALLEST**5
        grid = np.geomspace(np.where(lowest > 0, lowest, highest * 1e-12), highest, GRID)
        return np.concatenate([entries, grid]), None

    def _snr(self, power: Any) -> Floats:
        return self.model.snr(self.a, self.b, self.d, power)

    def _slopes(self, power: Floats) -> tuple[Floats, Floats]:
        """By the chain rule. At the cap of decode-and-forward they are those from below."""
        if self.link:
            snr = self.d + self.link.value(power)
            gain, gain_bend = self.link.slopes(power)
        else:
            snr = self._snr(power)
            scale = np.minimum(self.a / self.b * self.a / (self.a + 1), self.budget)
            gain, gain_bend = _differences(self._snr, power, least=0.0, scale=scale)
        worth, worth_bend = _differences(self.model.worth, snr, least=self.d, scale=self.straight_to)
        return self.weights * worth * gain, self.weights * (worth_bend * gain * gain + worth * gain_bend)

    def _check(self) -> None:
        """Tries the functions on each user's link, at powers from 0 to the budget."""
        smallest = np.minimum(self.a / self.b / (self.a + 1), self.budget) / 1000
        even = np.linspace(np.zeros_like(smallest), self.budget, 16, endpoint=False)
        powers = np.sort(np.concatenate([even, np.geomspace(smallest, self.budget, 32)]), axis=0) * (self.limit > 0)
        snrs = self._snr(powers)
        worths = self.model.worth(snrs)
        snr_noise = NOISE * abs(snrs).max(axis=0)
        noise = NOISE * np.maximum(abs(worths).max(axis=0), abs(self.model.worth(self.d + self.straight_to)))

        def refuse(rule: Any, fails: Any, problem: str) -> None:
            if fails.any():
                place = np.unravel_index(fails.argmax(), fails.shape)
                a, b, d = (values[place[1:]] for values in (self.a, self.b, self.d))
                where = f"power = {powers[place]:.6g}, snr = {snrs[place]:.6g} (a = {a:.6g}, b = {b:.6g}, d = {d:.6g})"
                raise rule.error(problem.format(where))

        utility, relaying = self.model.utility, self.model.relaying
        sags = _sags(powers, worths, noise)
        not_concave = "gives a value that is not concave in the power at {}. Each further unit must add no more."
        if not isinstance(relaying, str):
            refuse(relaying, abs(snrs[:1] - self.d) > snr_noise, "does not return d at {}. Without power the SNR is d.")
            refuse(relaying, _falls(snrs, snr_noise), "does not rise after {}. More power must never lower the SNR.")
            refuse(relaying, sags & (isinstance(utility, str) | _sags(powers, snrs, snr_noise)), not_concave)
        if not isinstance(utility, str):
            refuse(utility, _falls(worths, noise), "does not rise after {}. More SNR must never be worth less.")
            refuse(utility, sags, not_concave)


def _falls(values: Floats, noise: Floats) -> Any:
    return np.diff(values, axis=0) < -noise


def _sags(powers: Floats, values: Floats, noise: Floats) -> Any:
    """Where a value lies below the line between its neighbours."""
    share = (powers[1:-1] - powers[:-2]) / np.maximum(powers[2:] - powers[:-2], SMALLEST**5)
    sags = np.zeros(values.shape, dtype=bool)
    sags[1:-1] = values[1:-1] < values[:-2] + share * (values[2:] - values[:-2]) - noise
    return sags


def _differences(function: Callable[[Floats], Floats], x: Floats, least: Any, scale: Any) -> tuple[Floats, Floats]:
    """The slope of a rising function, and how fast it falls. The function is never asked below `least`."""
    step = STEP * (x + scale)
    middle = np.maximum(x, least + step)
    before, at, after = function(np.stack([np.maximum(middle - step, least), middle, middle + step]))
    bend = ((at - before) - (after - at)) / (step * step)
    return np.maximum((after - before) / (2 * step) + bend * (middle - x), 0.0), bend


def _straight_to(model: Model) -> float:
    """An SNR up to which the utility is nearly straight, so that no smaller step is needed. A square root has none."""
    if isinstance(model.utility, str):
        return 1.0
    snrs = 10.0 ** np.arange(9, -13, -1)
    # These SNRs may lie outside the market, where the function need not be finite.
    with np.errstate(all="ignore"):
        at_zero, half, whole = model.worth(np.outer([0, 0.5, 1], snrs), finite=False)
        straight = (abs(2 * half - whole - at_zero) < 0.03 * (whole - at_zero)) & (snrs <= 1)
    if (whole == at_zero).all():
        raise model.utility.error(f"does not rise: it returns {whole[0]:g} from snr = 0 to {snrs[0]:g}.")
    return float(snrs[straight].max(initial=SMALLEST))
