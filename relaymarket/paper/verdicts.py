"""The rules by which a computed value bears a claim out, or does not."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

CLOSE = 0.05  # of the paper's figure
SURE = 3  # standard errors

Verdict = Literal["holds", "close", "differs"]


class Assessment(NamedTuple):
    computed: str
    verdict: Verdict


class Claim(NamedTuple):
    name: str
    paper: str  # in our words
    finding: Assessment
    inferred: Assessment | None = None  # for the static network, under the set-up that its table was computed with


def whether(holds: object, computed: str) -> Assessment:
    return Assessment(computed, "holds" if holds else "differs")


def beside(printed: str, value: float, computed: str) -> Assessment:
    """It holds if the value rounds to the printed figure, such as "0.0027" or "91%"."""
    figure = Decimal(printed.rstrip("%"))
    miss = abs(value * (100 if printed.endswith("%") else 1) - float(figure))
    if miss <= 0.5 * 10.0 ** int(figure.as_tuple().exponent):
        return Assessment(computed, "holds")
    return Assessment(computed, "close" if miss <= CLOSE * abs(float(figure)) else "differs")


def rises(means: ArrayLike, errors: ArrayLike = 0.0) -> bool:
    """Whether the last mean is surely above the first, and no step on the way surely falls."""
    values = np.asarray(means, float)
    margins = SURE * np.broadcast_to(errors, values.shape) + 1e-12 * np.abs(values).max()
    no_fall = np.all(np.diff(values) >= -np.hypot(margins[1:], margins[:-1]))
    return bool(no_fall and values[-1] - values[0] > np.hypot(margins[0], margins[-1]))


def count(claims: Sequence[Claim], verdict: Verdict) -> int:
    return sum(claim.finding.verdict == verdict for claim in claims)
