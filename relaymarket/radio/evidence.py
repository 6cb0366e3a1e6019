"""Decides from round after round whether a relay delivers what it is paid for. docs/radio.md gives the argument.

A promise rests on estimates and a delivery is measured in noise, so one round rarely proves anything on a weak link.
The destination therefore runs several CUSUM tests side by side. Each adds up the logarithm of a likelihood ratio,
never falls below 0, and passes a height h with a probability under exp(−h) in any round while the relay is honest.

An honest relay does deliver less than promised on average, because a user buys when its estimates happen to be high.
Each test allows for that in two ways, which together hold however the purchases depend on the estimates. It counts the
estimates' variance several times over, and it pays a small toll in every round, also one in which nothing is bought.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from relaymarket.radio.baseband import Branch
from user_node.radio import FailedTest

Verdict = Literal["met", "short", "unknown"]

FALSE_ALARMS = 1e-6  # the most, in a round of one user

# There is a test for each of three measures, each shortfall (as a share of the promise) and each caution (how many
# times the estimates' variance is counted). More caution has a lower toll, which suits faint evidence in a long run.
_SHORTFALLS = np.array([0.02, 0.04, 0.08, 0.16, 0.32, 0.64])
_CAUTIONS = np.array([[2.0], [8.0], [32.0]])
_MEASURES: tuple[FailedTest, ...] = ("snr", "power", "noise")
_TESTS = (len(_MEASURES), len(_CAUTIONS), len(_SHORTFALLS))
# For a standard normal error e, the best choice of a bet u ≥ 0 makes exp(ue − caution·u²/2) this large on average.
_GAIN_FROM_CHOOSING = (1 + 1 / np.sqrt(1 - 1 / _CAUTIONS)) / 2
_TOLLS = 2 * np.log(_GAIN_FROM_CHOOSING)  # there are two estimates, of a and of |g|²

# A delivery is `met` once the rounds so far favour the promise over 70% of it by a thousand to one.
_RULED_OUT_SHORTFALL = 0.3
_MET_AT = math.log(1000)

_NEXT_TO_NOTHING = 1e-6  # A measure can come out at 0 or below, and its shortfall is then given as 60 dB.
_FAR_OFF = 5  # standard deviations
_MISSES_ALLOWED, _MISSES_WITHIN = 2, 12  # paid rounds in which the relay sends nothing at all


class Promise(NamedTuple):
    """What a user bought, by its estimates."""

    a: float
    pilot_snr: float  # of the relay's pilots at the destination, which is the budget times |g|²
    share: float  # of the budget that was paid for


def relayed_snr(a: float, arriving: float) -> float:
    """The SNR that the relay adds, where `arriving` is its power times |g|². This equals bp/(1 + bp/a)."""
    return a * arriving / (a + arriving + 1)


def relayed_signal(a: float, arriving: float) -> float:
    """The part of the arriving power that is payload, and not the relay's own noise."""
    return a * arriving / (a + 1)


class _Estimate(NamedTuple):
    value: float
    error: float  # its standard deviation

    @property
    def lowest(self) -> float:
        """The least that the truth can plausibly be."""
        return max(0.0, self.value - _FAR_OFF * self.error)

    def variance_of(self, formula: Callable[[float], float]) -> float:
        """It takes the slope down to `lowest`. A tangent would understate the cost of an estimate that is far high."""
        if self.value == self.lowest:
            return 0.0
        slope = (formula(self.value) - formula(self.lowest)) / (self.value - self.lowest)
        return (slope * self.error) ** 2


class _Comparison(NamedTuple):
    promised: float
    lacking: float  # what was measured is this much less, beyond the tolerance
    promise_variance: float
    measure_variance: float
    share: float  # of the promise that was kept; for the noise, what is allowed over what was measured


class Shortfall(NamedTuple):
    test: FailedTest
    decibels: float | None = None


class Evidence:
    """One destination's evidence about one relay."""

    def __init__(self, pilots: int, symbols: int, false_alarms: float = FALSE_ALARMS, tolerance_db: float = 0) -> None:
        self.shortfall: Shortfall | None = None  # why the latest `short` was given
        self._least_share = 10 ** (-tolerance_db / 10)
        self._short_at = math.log(math.prod(_TESTS) / false_alarms)
        self._pilots, self._symbols = pilots, symbols
        self._against = np.zeros(_TESTS)
        # For each test, the sums of its rounds' weights and weighted shares since it last stood at 0.
        self._weights, self._shares = np.zeros(_TESTS), np.zeros(_TESTS)
        self._in_favour = 0.0
        self._missed: deque[bool] = deque(maxlen=_MISSES_WITHIN)

    def start_round(self) -> None:
        """Call this whenever the channel is estimated, whether or not anything is then bought."""
        cleared = self._against <= 0
        self._weights[cleared] = self._shares[cleared] = 0
        self._against = np.maximum(self._against, 0) - _TOLLS

    def weigh(self, promise: Promise, relayed: Branch) -> Verdict:
        """Add a round in which this copy came from the relay."""
        self._missed.append(False)
        a = _Estimate(promise.a, self._error_of(promise.a))
        arriving = _Estimate(promise.share * promise.pilot_snr, promise.share * self._error_of(promise.pilot_snr))
        snr = self._compare_snr(a, arriving, relayed)
        signal = self._compare_signal(a, arriving, relayed)
        noise = self._compare_noise(a, signal, relayed)
        for measure, comparison in enumerate((snr, signal, noise)):
            shortfall = _SHORTFALLS * comparison.promised
            variance = comparison.measure_variance + _CAUTIONS * comparison.promise_variance
            self._against[measure] += shortfall * (comparison.lacking - shortfall / 2) / variance
            weight = comparison.promised**2 / variance
            self._weights[measure] += weight
            self._shares[measure] += weight * comparison.share
        if self._against.max() >= self._short_at:
            return self._start_again(self._strongest_shortfall())

        ruled_out = _RULED_OUT_SHORTFALL * snr.promised
        self._in_favour += ruled_out * (ruled_out / 2 - snr.lacking) / (snr.measure_variance + snr.promise_variance)
        # The cap keeps a long good record from vouching for rounds that are bad.
        self._in_favour = min(max(self._in_favour, 0), 2 * _MET_AT)
        return "met" if self._in_favour >= _MET_AT else "unknown"

    def weigh_silence(self) -> Verdict:
        """Add a paid round in which nothing came from the relay. That can happen to an honest one, but not often."""
        self._missed.append(True)
        return self._start_again(Shortfall("silence")) if sum(self._missed) > _MISSES_ALLOWED else "unknown"

    def excuse_silence(self) -> None:
        """A copy that was given up for lost has come after all."""
        if True in self._missed:
            self._missed[self._missed.index(True)] = False

    def _strongest_shortfall(self) -> Shortfall:
        test = np.unravel_index(self._against.argmax(), _TESTS)
        share = max(self._shares[test] / self._weights[test], _NEXT_TO_NOTHING)
        return Shortfall(_MEASURES[test[0]], -10 * math.log10(share))

    def _start_again(self, shortfall: Shortfall) -> Verdict:
        """Evidence is used once, so that a relay which mends its ways is not blamed for later rounds."""
        self.shortfall = shortfall
        self._against[:] = 0
        self._in_favour = 0.0
        self._missed.clear()
        return "short"

    def _error_of(self, snr: float) -> float:
        """The standard deviation of an SNR that was estimated from pilots."""
        return math.sqrt(2 * snr / self._pilots + 1 / self._pilots**2)

    def _compare_snr(self, a: _Estimate, arriving: _Estimate, relayed: Branch) -> _Comparison:
        """The SNR is what the user paid for."""
        due, count = relayed_snr(a.value, arriving.value), self._symbols
        return _Comparison(
            promised=due,
            lacking=self._least_share * due - relayed.snr,
            promise_variance=_variance_of(relayed_snr, a, arriving),
            measure_variance=(2 * due + due**2 + 1 / count) / (count - 3),
            share=relayed.snr / due if due else 1,
        )

    def _compare_signal(self, a: _Estimate, arriving: _Estimate, relayed: Branch) -> _Comparison:
        """Where the relay's own noise swamps the destination's, less power hardly lowers the SNR, but shows here."""
        due = relayed_signal(a.value, arriving.value)
        blur = (1 + arriving.value / (a.lowest + 1)) / self._symbols  # the noise that is left in a mean of the symbols
        return _Comparison(
            promised=due,
            lacking=self._least_share * due - relayed.signal,
            promise_variance=_variance_of(relayed_signal, a, arriving),
            measure_variance=2 * due * blur + blur**2,
            share=relayed.signal / due if due else 1,
        )

    def _compare_noise(self, a: _Estimate, signal: _Comparison, relayed: Branch) -> _Comparison:
        """The noise should be 1 + signal/a. Where little power arrives, a false a shows here and hardly in the SNR.

        It is compared by its logarithm, whose upper tail is lighter than a Gaussian's.
        """
        if a.lowest <= a.value / 2:  # The estimate of a is too rough to divide by.
            return _Comparison(promised=0, lacking=0, promise_variance=0, measure_variance=1, share=1)
        power = max(signal.promised, relayed.signal)  # A relay may send more than it sold, and so more noise.
        return _Comparison(
            promised=power / (a.value + power),  # If a is 1% too high, the logarithm is 1% of this too high.
            lacking=math.log(self._least_share * relayed.noise) - math.log1p(power / a.value),
            promise_variance=a.variance_of(lambda other: math.log1p(power / other)),
            measure_variance=1 / (self._symbols - 1) + signal.measure_variance / (a.value + power) ** 2,
            share=(1 + power / a.value) / relayed.noise,
        )


def _variance_of(formula: Callable[[float, float], float], a: _Estimate, arriving: _Estimate) -> float:
    from_a = a.variance_of(lambda other: formula(other, arriving.value))
    from_arriving = arriving.variance_of(lambda other: formula(a.value, other))
    return from_a + from_arriving
