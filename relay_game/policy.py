"""How the relay chooses its price, and when."""

import reprlib
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from relay_game.market import LARGEST, PerMarket


class Policy(NamedTuple):
    """A way to set the price. `value` is the fixed price or the multiple of the optimal one, and otherwise 0."""

    kind: Literal["optimal", "clearing", "fixed", "multiple"]
    value: float = 0.0

    def __str__(self) -> str:
        if self.kind in ("optimal", "clearing"):
            return self.kind
        return repr(float(self.value)).removesuffix(".0") + ("x" if self.kind == "multiple" else "")


def parse_policy(policy: str | float | Policy) -> Policy:
    """The policy that a text or a number names.

    >>> parse_policy("0.5x"), parse_policy("2e-3")
    (Policy(kind='multiple', value=0.5), Policy(kind='fixed', value=0.002))
    """
    text = str(policy).strip().lower()
    if text == "optimal":
        return Policy("optimal")
    if text == "clearing":
        return Policy("clearing")
    multiple = text.endswith(("x", "×"))
    try:
        value = float(policy if isinstance(policy, np.floating) else text[:-1] if multiple else text)
    except ValueError:
        raise ValueError(
            f"price {reprlib.repr(policy)} is not a policy. "
            "Use optimal, clearing, a number such as 0.002, or a multiple of the optimal price such as 0.5x."
        ) from None
    if not 0 <= value <= LARGEST:
        raise ValueError(f"price {reprlib.repr(text)} is out of range. Use a number from 0 to {LARGEST:g}.")
    return Policy("multiple" if multiple else "fixed", abs(value))


def choose_price(kind: str, value: PerMarket, clearing: PerMarket, optimal: Callable[[], PerMarket]) -> PerMarket:
    """A policy's price. The optimal one is worked out only if it is needed."""
    if kind == "fixed":
        return value
    if kind == "clearing":
        return clearing
    return optimal() * value if kind == "multiple" else optimal()


def reprices(round: int, every: int) -> bool:
    """Whether a round, counted from 1, gets a new price. Otherwise it keeps the price of the round before."""
    return (round - 1) % every == 0
