"""The arithmetic on samples: what is sent, what a link does to it, and what a receiver makes of it.

Samples are complex64, one for each symbol, and every receiver's own noise has power 1.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex64]

_QPSK = (np.array([1 + 1j, -1 + 1j, 1 - 1j, -1 - 1j]) / math.sqrt(2)).astype(np.complex64)
_ROUNDING_SHOWS_ABOVE = 1e6  # an SNR


@lru_cache(maxsize=4)
def pilots(count: int) -> Samples:
    """The training sequence that everyone knows: the chirp exp(jπn²/count), which has power 1."""
    n = np.arange(count, dtype=np.int64)
    chirp: Samples = np.exp(1j * np.pi * (n * n % (2 * count)) / count).astype(np.complex64)
    chirp.flags.writeable = False
    return chirp


def random_payload(rng: np.random.Generator, count: int) -> Samples:
    """QPSK symbols of power 1. Each carries two bits, as the signs of its two parts."""
    payload: Samples = _QPSK.take(rng.integers(0, 4, count, dtype=np.uint8))
    return payload


def through_link(sent: Samples, amplitude: complex, rng: np.random.Generator) -> Samples:
    """What a receiver hears: the signal times the link's complex amplitude, plus Gaussian noise of power 1."""
    noise = rng.standard_normal(2 * len(sent), dtype=np.float32)
    noise *= np.float32(math.sqrt(0.5))
    heard = noise.view(np.complex64)
    heard += np.complex64(amplitude) * sent
    return heard


def mean_power(samples: Samples) -> float:
    """NumPy's `sum` adds in pairs, so a million samples still give seven digits. A dot product would not."""
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.square(samples.view(np.float32)).sum()) / len(samples)


def scaled_to(samples: Samples, power: float) -> Samples:
    """Amplify a frame to this mean power.

    The gain comes from the frame's own energy. Dividing by an estimate of a + 1 would overspend whenever it is low.
    """
    present = mean_power(samples)
    scaled: Samples = samples * np.float32(math.sqrt(power / present) if present else 0)
    return scaled


def estimate_snr(heard: Samples) -> float:
    """A link's SNR, from the pilots as they were heard. Noise adds 1/N to the squared mean, so that is taken off."""
    count = len(heard)
    amplitude = complex(np.vdot(pilots(count), heard)) / count
    return max(0.0, abs(amplitude) ** 2 - 1 / count)


class Branch(NamedTuple):
    """One copy of the payload at the destination, as `amplitude` times what was sent, plus noise."""

    heard: Samples
    amplitude: complex
    noise: float  # its power

    @property
    def signal(self) -> float:
        """The power of the payload alone. The estimate has no bias, so on a dead link it can be negative."""
        return abs(self.amplitude) ** 2 - self.noise / len(self.heard)

    @property
    def snr(self) -> float:
        """Also without bias: dividing by a measured noise gives (N − 1)/(N − 2) too much on average."""
        count = len(self.heard)
        return abs(self.amplitude) ** 2 / self.noise * (count - 2) / (count - 1) - 1 / count


def measure_branch(heard: Samples, sent: Samples) -> Branch:
    """Fit the copy to the payload by least squares. Whatever does not follow the payload counts as noise."""
    count = len(sent)
    amplitude = complex(np.vdot(sent, heard)) / count
    rest = heard - np.complex64(amplitude) * sent
    if abs(amplitude) ** 2 > _ROUNDING_SHOWS_ABOVE:
        # The dot product's rounding has left some of the signal in the rest, so fit that too.
        rest -= np.complex64(np.vdot(sent, rest) / count) * sent
    return Branch(heard, amplitude, noise=mean_power(rest) * count / (count - 1))


def combine(branches: list[Branch]) -> Samples:
    """Maximum-ratio combining. The relay's copy carries amplified noise, so each is weighted by its own noise."""
    first, *others = (np.complex64(branch.amplitude.conjugate() / branch.noise) * branch.heard for branch in branches)
    return sum(others, start=first)


def bit_error_rate(combined: Samples, sent: Samples) -> float:
    wrong = np.signbit(combined.view(np.float32)) != np.signbit(sent.view(np.float32))
    return int(np.count_nonzero(wrong)) / len(wrong)
