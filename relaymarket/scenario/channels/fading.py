"""Fading: a random factor on each link's power gain, which drifts from round to round."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from protocol.values import read_count, read_number
from relay_game.market import Floats
from relaymarket.readers.channel_keys import read_level
from relaymarket.readers.section import Section

MAX_SEED = 2**63 - 1
MOST_SHADOWING_DB = 50

# The state of every link's fading in one round. Its first axis begins with the real and the imaginary part of the
# scattered waves, each of which is a standard normal number.
type Fade = Floats
type Correlation = float | Floats


@dataclass(frozen=True)
class Rayleigh:
    """Only scattered waves arrive. Their sum is a complex Gauss-Markov process, steady from the start."""

    seed: int = 0
    correlation: float = 0.0  # This is the correlation of the scattered waves from one round to the next.

    def rounds(self, shape: tuple[int, ...], stream: int = 0) -> Iterator[Fade]:
        """The fades of round after round, without end. Each stream is independent of the others."""
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(stream,)) if stream else self.seed)
        fade = self.start(rng, shape)
        while True:
            yield fade
            fade = self.step(rng, fade, self.correlation)

    def start(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Fade:
        return rng.standard_normal((2, *shape))

    def step(self, rng: np.random.Generator, fade: Fade, correlation: Correlation) -> Fade:
        return correlation * fade + np.sqrt(1 - correlation**2) * rng.standard_normal(fade.shape)

    def draw_factors(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        """Factors that are independent of each other."""
        return rng.standard_exponential(shape)

    def factors(self, fade: Fade) -> Floats:
        return np.asarray((fade[0] ** 2 + fade[1] ** 2) / 2)

    def phases(self, fade: Fade) -> Floats:
        return np.asarray(np.arctan2(fade[1], fade[0]))


@dataclass(frozen=True)
class Rician(Rayleigh):
    """Beside the scattered waves arrives a steady one, with `k_factor` times their power."""

    k_factor: float = 0.0

    def draw_factors(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return self.factors(self.start(rng, shape))

    def factors(self, fade: Fade) -> Floats:
        return super().factors(self._with_steady_wave(fade)) / (self.k_factor + 1)

    def phases(self, fade: Fade) -> Floats:
        return super().phases(self._with_steady_wave(fade))

    def _with_steady_wave(self, fade: Fade) -> Fade:
        return np.stack([fade[0] + math.sqrt(2 * self.k_factor), fade[1]])


@dataclass(frozen=True)
class Nakagami(Rayleigh):
    """The factor is the mean square of 2m Gauss-Markov processes, and so has a gamma distribution.

    Given their last sum of squares, the next one is noncentral chi-square, which also holds where 2m is not whole.
    That sum is the third part of a fade. The first two give only the phase.
    """

    m: float = 1.0

    def start(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Fade:
        return np.stack([*super().start(rng, shape), rng.chisquare(2 * self.m, shape)])

    def step(self, rng: np.random.Generator, fade: Fade, correlation: Correlation) -> Fade:
        kept = correlation**2
        changes = kept < 1 - 1e-9
        renewed = np.where(changes, 1 - kept, 1.0)
        squares = renewed * rng.noncentral_chisquare(2 * self.m, fade[2] * kept / renewed)
        return np.stack([*super().step(rng, fade[:2], correlation), np.where(changes, squares, fade[2])])

    def draw_factors(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return rng.standard_gamma(self.m, shape) / self.m

    def factors(self, fade: Fade) -> Floats:
        return np.asarray(fade[2] / (2 * self.m))


@dataclass(frozen=True)
class Steady(Rayleigh):
    """Nothing fades, so that shadowing can be had alone."""

    def draw_factors(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return np.ones(shape)

    def factors(self, fade: Fade) -> Floats:
        return np.ones(fade.shape[1:])

    def phases(self, fade: Fade) -> Floats:
        return np.zeros(fade.shape[1:])


@dataclass(frozen=True)
class Shadowed(Rayleigh):
    """Log-normal shadowing on top of another model. It is a fade's last part, and is 0 dB on average."""

    fast: Rayleigh = field(default_factory=Steady)
    deviation_db: float = 0.0

    def start(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Fade:
        return np.stack([*self.fast.start(rng, shape), rng.standard_normal(shape)])

    def step(self, rng: np.random.Generator, fade: Fade, correlation: Correlation) -> Fade:
        return np.stack([*self.fast.step(rng, fade[:-1], correlation), super().step(rng, fade[-1], correlation)])

    def draw_factors(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return self.fast.draw_factors(rng, shape) * self._shadows(rng.standard_normal(shape))

    def factors(self, fade: Fade) -> Floats:
        return self.fast.factors(fade[:-1]) * self._shadows(fade[-1])

    def phases(self, fade: Fade) -> Floats:
        return self.fast.phases(fade[:-1])

    def _shadows(self, normals: Floats) -> Floats:
        return np.asarray(10 ** (self.deviation_db * normals / 10))


type Fading = Rayleigh  # The other models build on it.

_MODEL_OF_KEY = {"k_factor": "rician", "k_factor_db": "rician", "m": "nakagami"}
_MODELS = 'Choose "rayleigh", "rician" or "nakagami", or "none" for shadowing alone.'


def fade_twice(rng: np.random.Generator, shape: tuple[int, ...], correlation: Correlation) -> tuple[Floats, Floats]:
    """Rayleigh factors at two times, between which the amplitudes have the given correlation."""
    model = Rayleigh()
    before = model.start(rng, shape)
    return model.factors(before), model.factors(model.step(rng, before, correlation))


def read_fading(section: Section) -> Fading:
    fast = _read_fast_fading(section)
    with section.reading() as keys:
        deviation_db = read_number("shadowing_db", keys.get("shadowing_db", 0), 0, MOST_SHADOWING_DB)
    return Shadowed(fast.seed, fast.correlation, fast, deviation_db) if deviation_db else fast


def _read_fast_fading(section: Section) -> Fading:
    is_alone = "shadowing_db" in section.values and "model" not in section.values
    written = "none" if is_alone else section.need("model", _MODELS)
    model = str(written).lower()
    if model not in ("rayleigh", "rician", "nakagami", "none"):
        raise section.error("model", f"{written!r:.40} is not a known model. {_MODELS}")
    for key, its_model in _MODEL_OF_KEY.items():
        if key in section.values and model != its_model:
            raise section.error(key, f'it is for model = "{its_model}". Take it out, or choose that model.')
    with section.reading() as keys:
        seed = read_count("seed", keys.get("seed", 0), 0, MAX_SEED)
        correlation = read_number("correlation", keys.get("correlation", 0))
        if not 0 <= correlation <= 1:
            remedy = "Give 0 (independent rounds) to 1 (no change)."
            raise section.error("correlation", f"{correlation:g} will not do. {remedy}")
        if model == "rician":
            return Rician(seed, correlation, k_factor=read_level(keys, ("k_factor", "k_factor_db")))
        if model == "nakagami":
            m = section.need("m", "Give 0.5 or more. With 1 it is Rayleigh fading, and with more it fades less.")
            return Nakagami(seed, correlation, m=read_number("m", m, 0.5, 1e6))
    return Steady(seed, correlation) if model == "none" else Rayleigh(seed, correlation)
