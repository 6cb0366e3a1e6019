"""How the relay chooses its price, and when."""

import reprlib
from typing import Literal, NamedTuple

import numpy as np

from relay_game.market import LARGEST, PerMarket
from relay_game.scheme import Scheme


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


def price_for_round(
    policy: Policy, scheme: Scheme, round: int, reprice_every: int, last_price: float | None
) -> Policy | float:
    """The last round's price if this round holds it, and otherwise the policy. Rounds count from 1.

    >>> from relay_game import SCHEMES
    >>> [str(price_for_round(Policy("optimal"), SCHEMES["ksbs"], round, 2, last_price=0.3)) for round in (1, 2, 3)]
    ['optimal', '0.3', 'optimal']
    """
    if last_price is None or not scheme.holds_price or price_age(round, reprice_every) == 0:
        return policy
    return last_price


def price_age(round: PerMarket, reprice_every: int) -> PerMarket:
    """How many rounds ago a round's price was set."""
    return (round - 1) % reprice_every
