"""A user's channel, and the step to it from a power and three gains."""

import math
from dataclasses import dataclass
from numbers import Complex, Real
from typing import Any

from protocol.limits import LARGEST, SMALLEST
from protocol.values import BadKey, read_ratio

GAINS = ("gain_to_relay", "gain_from_relay", "gain_direct")
SNR_KEYS = ("a", "b", "d")


@dataclass(frozen=True, slots=True)
class Channel:
    """What a user knows of its links, as plain ratios, not in dB.

    `a` is the SNR at the relay, `b` the SNR that the first unit of relay power buys, and `d` the direct SNR.

    >>> Channel.from_gains(power=10, gain_to_relay=0.3, gain_from_relay=0.2, gain_direct=0.01)
    Channel(a=3.0, b=0.15000000000000002, d=0.1)
    """

    a: float
    b: float
    d: float = 0.0

    def __post_init__(self) -> None:
        for key in SNR_KEYS:
            value = getattr(self, key)
            if type(value) is float and SMALLEST <= value <= LARGEST:
                continue  # This is the usual case, and a user meets it in every round.
            value = read_ratio(key, value)
            if key != "d" and value and not SMALLEST <= value <= LARGEST:
                raise BadKey(key, f"{value:g} is out of range. Give 0, or a value from {SMALLEST:g} to {LARGEST:g}.")
            object.__setattr__(self, key, value)

    @classmethod
    def from_gains(
        cls, power: float, gain_to_relay: float, gain_from_relay: float, gain_direct: float = 0, noise: float = 1
    ) -> Channel:
        """The channel of a user that sends with `power` over these power gains. `noise` is in the unit of `power`."""
        if (noise := read_ratio("noise", noise)) == 0:
            raise BadKey("noise", "0 would make every SNR infinite. Give the noise power, in the unit of power.")
        gains = list(zip(GAINS, (gain_to_relay, gain_from_relay, gain_direct), strict=True))
        for (key, gain), symbol in zip(gains, "fgh", strict=True):
            if isinstance(gain, Complex) and not isinstance(gain, Real):
                raise BadKey(key, f"{gain} is a complex amplitude. Give its power gain, abs({symbol}) ** 2.")
        a, b, d = snrs(read_ratio("power", power), *(read_ratio(key, gain) / noise for key, gain in gains))
        if not (a <= LARGEST and b <= LARGEST and math.isfinite(d)):
            raise BadKey("power", f"with these gains it gives an SNR above {LARGEST:g}. Check their units.")
        return cls(a, b, d)


def snrs[Values: Any](
    power: Values, to_relay: Values, from_relay: Values, direct: Values
) -> tuple[Values, Values, Values]:
    """a, b and d, from gains that are already divided by the noise. What is too faint to report becomes 0.

    The values are floats, or NumPy arrays of them.
    """
    a = power * to_relay
    a = a * (a >= SMALLEST)
    b = a / (a + 1) * from_relay
    return a, b * (b >= SMALLEST), power * direct
