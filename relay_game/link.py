"""What relay power does to a link. Unless it says otherwise, the relay amplifies and forwards. Arguments broadcast."""

import numpy as np
from numpy.typing import ArrayLike

from relay_game.market import TINY, Floats


def snr(a: ArrayLike, b: ArrayLike, d: ArrayLike, power: ArrayLike) -> Floats:
    """The SNR at the destination, d + bp/(1 + bp/a).

    >>> float(snr(a=4, b=1, d=1, power=4))
    3.0
    """
    a, b, d, power = as_floats(a, b, d, power)
    return d + b * power * (a / (a + b * power + TINY))


def decoded_snr(a: ArrayLike, b: ArrayLike, d: ArrayLike, power: ArrayLike) -> Floats:
    """The SNR under decode-and-forward. The relay must decode, so it helps only up to a."""
    a, b, d, power = as_floats(a, b, d, power)
    return np.maximum(d, np.minimum(a, d + gain_from_relay(a, b) * power))


def gain_from_relay(a: Floats, b: Floats) -> Floats:
    """|g|² = b(a + 1)/a. Where a is 0 it cannot be known, and does not matter."""
    return b * (a + 1) / np.where(a > 0, a, 1.0)


def capacity(snr: Floats) -> Floats:
    """log₂(1 + SNR) in bit/s/Hz, with no factor ½ for the two time slots, as in the paper."""
    return np.divide(np.log1p(snr), np.log(2))


def rate(a: ArrayLike, b: ArrayLike, d: ArrayLike, power: ArrayLike) -> Floats:
    return capacity(snr(a, b, d, power))


def rate_spread(rates: ArrayLike) -> Floats:
    """The paper's measure of fairness, (max − min)/max over the last axis. It is 0 when all rates are equal.

    >>> float(rate_spread([1, 3, 4]))
    0.75
    """
    rates = np.asarray(rates, dtype=np.float64)
    highest = rates.max(axis=-1, initial=0.0)
    spread: Floats = np.maximum(highest - rates.min(axis=-1, initial=np.inf), 0.0) / (highest + TINY)
    return spread


def surplus(a: ArrayLike, b: ArrayLike, price: ArrayLike, power: ArrayLike) -> Floats:
    """The SNR that the power adds, less what it costs. It keeps its digits at a price just under b.

    >>> float(surplus(a=4, b=1, price=0.25, power=4))
    1.0
    """
    a, b, price, power = as_floats(a, b, price, power)
    whole = a + b * power + TINY
    return power * ((b - price) * (a / whole) - price * ((b * power + TINY) / whole))


def as_floats(*values: ArrayLike) -> list[Floats]:
    return [np.asarray(value, dtype=np.float64) for value in values]
