"""Means and standard errors that add up chunk by chunk."""

from typing import NamedTuple

import numpy as np

from relay_game.market import Floats


class Moments(NamedTuple):
    """Means and sums of squared deviations, in arrays of any shape."""

    trials: int
    mean: Floats
    squares: Floats

    @classmethod
    def of(cls, samples: Floats) -> Moments:
        """Of samples on the last axis. Where they are all equal, the mean is that value and the squares are 0."""
        offsets = np.subtract(samples, samples[..., :1], dtype=float)  # Counts come as integers.
        trials, mean = samples.shape[-1], offsets.mean(axis=-1, keepdims=True)
        offsets -= mean
        variance = np.square(offsets, out=offsets).mean(axis=-1)
        return cls(trials, samples[..., 0] + mean[..., 0], variance * trials)

    def merge(self, other: Moments) -> Moments:
        """The moments of both sets of trials, by the update of Chan, Golub and LeVeque."""
        trials, shift = self.trials + other.trials, other.mean - self.mean
        weight = other.trials / trials
        return Moments(
            trials, self.mean + shift * weight, self.squares + other.squares + shift**2 * self.trials * weight
        )

    @property
    def standard_error(self) -> Floats:
        return np.sqrt(self.squares / (self.trials * max(self.trials - 1, 1)))


def ratio_samples(top: Floats, bottom: Floats) -> Floats:
    """The samples whose moments `ratio_of_means` needs. Their sum carries the covariance."""
    return np.array([top, bottom, top + bottom])


def ratio_of_means(moments: Moments) -> tuple[float | None, float | None]:
    """The first mean over the size of the second, and its standard error. Both are None if only the second is 0.

    >>> ratio_of_means(Moments.of(ratio_samples(np.array([1.0, 3.0]), np.array([2.0, 6.0]))))
    (0.5, 0.0)
    """
    top, bottom, _ = moments.mean.tolist()
    if not bottom:
        return (None, None) if top else (0.0, 0.0)
    of_top, of_bottom, of_sum = (moments.standard_error**2).tolist()
    covariance = (of_sum - of_top - of_bottom) / 2
    ratio = top / bottom
    variance = max(of_top - 2 * ratio * covariance + ratio**2 * of_bottom, 0.0)
    return top / abs(bottom), variance**0.5 / abs(bottom)
