"""Terms, channels and encodings drawn at random, over the whole range that the protocol allows."""

from collections.abc import Callable
from functools import partial
from random import Random

from relaymarket.conformance.samples.limits import WRAPS
from relaymarket.conformance.spec.encodings import ENCODINGS, UNKNOWN_FIELDS, Encoder, pack
from relaymarket.conformance.spec.messages import MAX_COUNT, Fields
from relaymarket.conformance.spec.offers import terms
from relaymarket.conformance.spec.solver import Channel

POLICIES = "optimal", "multiple", "fixed", "clearing"
LONG_HOLDS = 1000, *(wrap + 2 for wrap in WRAPS), MAX_COUNT - 2**32


def decades(random: Random, low: float, high: float) -> float:
    """A number from 10^low to 10^high, with each decade as likely as any other."""
    return float(10 ** random.uniform(low, high))


def in_range(value: float) -> float:
    """The nearest value that a, b and the budget may have, other than 0."""
    return min(max(value, 1e-30), 1e30)


def draw_encoder(random: Random) -> Encoder:
    return random.choice([pack] * 10 + [*ENCODINGS.values(), *UNKNOWN_FIELDS.values()])


def draw_terms(random: Random, policy: str | None = None, reprice_every: int | None = None) -> Fields:
    policy = policy or random.choices(POLICIES, (4, 4, 2, 1))[0]
    values = {
        "multiple": [0.5, 0.1, 0.9, 0.999999, 0.001, 1.0, 1.5, round(random.uniform(0.05, 1), 3)],
        "fixed": [0.0, 1.0, 0.25, decades(random, -3, 1), decades(random, -12, 12)],
    }
    budgets = [8.0, 31.6, decades(random, -1, 3), decades(random, -9, 9), decades(random, -30, 30)]
    return terms(
        policy,
        value=random.choice(values.get(policy, [0.0])),
        budget=random.choice(budgets),
        reprice_every=reprice_every or random.choice([1, 1, 2, 3, 3, 4, 5, 7, random.choice(LONG_HOLDS)]),
    )


def channel_source(random: Random, terms: Fields, usual_b: float) -> Callable[[], Channel]:
    """Gives the channels of one book. Each book has a character, since independent draws would all look alike."""
    fixed_price = terms["policy_value"] if terms["policy"] == "fixed" else 0
    b_scale = fixed_price * 3 or usual_b
    # A buyer wants about a/b, so this decides whether the budget is scarce.
    appetite = decades(random, *random.choice([(-2, 1), (-2, 1), (-2, 1), (-1, 2), (-9, 9), (-28, 12)]))
    a_scale = b_scale * terms["budget"] * appetite
    peaks = partial(_peaks, spread=random.choice([2, 4, 6, 12]))
    kinds: list[Callable[[Random, float, float], Channel]] = [_fading, _fading, peaks, peaks, _alike, _close, _anywhere]
    kind = random.choice(kinds)
    zeros = random.choice([0, 0, 0, 0.3])

    def draw() -> Channel:
        a, b = kind(random, a_scale, b_scale)
        a, b = in_range(a), in_range(b)
        if random.random() < zeros:
            return random.choice([(0.0, b), (a, 0.0), (0.0, 0.0), (a, fixed_price)])
        return a, b

    return draw


def _fading(random: Random, a: float, b: float) -> Channel:
    return a * random.expovariate(1), b * random.expovariate(1)


def _peaks(random: Random, a: float, b: float, spread: int) -> Channel:
    """Revenue has a peak near each b, and the peaks are of about the same height."""
    return a * random.uniform(0.2, 1.5), b * decades(random, 0, spread)


def _alike(random: Random, a: float, b: float) -> Channel:
    """Several users have the same b, or the same channel."""
    return float(f"{a:.0e}") * random.choice([1, 2, 4]), float(f"{b:.0e}") * random.choice([1, 1, 4])


def _close(random: Random, a: float, b: float) -> Channel:
    """Values of b that differ only in their last digits, where careless formulas cancel."""
    return a * random.uniform(1, 2), b * (1 + decades(random, -12, -4))


def _anywhere(random: Random, a: float, b: float) -> Channel:
    """A few draws lie outside the range, and so end up at its edges."""
    return decades(random, -33, 33), decades(random, -33, 33)
