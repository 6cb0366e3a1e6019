"""Rayleigh fading: factors of mean 1 on each power gain."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from protocol.program.values import read_count, read_number
from relay_game.market import Floats
from relaymarket.scenario.keys.section import Section


@dataclass(frozen=True)
class Fading:
    seed: int
    correlation: float  # of a link's complex amplitude from one round to the next; that of its gain is the square

    def rounds(self, shape: tuple[int, ...]) -> Iterator[Floats]:
        """The factors of round after round. Each amplitude is a Gauss-Markov process, steady from the start."""
        rng = np.random.default_rng(self.seed)
        renewed = math.sqrt(1 - self.correlation**2)
        amplitude = rng.standard_normal((2, *shape))  # real and imaginary parts
        while True:
            yield (amplitude[0] ** 2 + amplitude[1] ** 2) / 2
            amplitude = self.correlation * amplitude + renewed * rng.standard_normal((2, *shape))


def fade_twice(rng: np.random.Generator, shape: tuple[int, ...], correlation: float | Floats) -> tuple[Floats, Floats]:
    """Rayleigh factors on power gains at two times, between which the amplitudes have the given correlation."""
    before, renewal = rng.standard_normal((2, 2, *shape))  # each with its real and imaginary parts
    after = correlation * before + np.sqrt(1 - correlation**2) * renewal
    return (before**2).mean(axis=0), (after**2).mean(axis=0)


def read_fading(section: Section) -> Fading:
    model = section.need("model", 'Write model = "rayleigh" under [fading].')
    if str(model).lower() != "rayleigh":
        raise section.error("model", f'{model!r:.40} is not a known model. The only one is "rayleigh".')
    with section.reading() as keys:
        seed = read_count("seed", keys.get("seed", 0), 0, 2**63 - 1)
        correlation = read_number("correlation", keys.get("correlation", 0))
    if not 0 <= correlation <= 1:
        raise section.error(
            "correlation", f"{correlation:g} will not do. Give 0 (independent rounds) to 1 (no change)."
        )
    return Fading(seed, correlation)
