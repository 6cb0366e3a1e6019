"""A user's checks on its grant: docs/protocol.md, section 7.

The formulas are written here again, in scalars, so that a fault in the relay's solver cannot hide itself.
"""

from math import isclose, sqrt
from typing import NamedTuple

from protocol.messages import Price

TOLERANCE = 1e-9


class Rejection(NamedTuple):
    rule: str
    reason: str


def near(x: float, y: float) -> bool:
    return isclose(x, y, rel_tol=TOLERANCE)


def at_most(x: float, y: float) -> bool:
    return x <= y or near(x, y)


def ideal_power(a: float, b: float, budget: float, price: float) -> float:
    """Lemma 1."""
    if a == 0 or b <= price:
        return 0.0
    if price == 0:
        return budget
    return min(budget, a / b * (b - price) / (sqrt(price) * (sqrt(b) + sqrt(price))))


def surplus(a: float, b: float, price: float, power: float) -> float:
    """What a buyer gains over its direct link, after paying."""
    x = b * power / a
    return power * ((b - price) - price * x) / (1 + x)


def check_policy(announced: Price, previous_price: float | None) -> Rejection | None:
    """As much of the price policy as can be seen without the book."""
    price, clearing, value = announced.price, announced.clearing_price, announced.policy_value
    promise = None
    if announced.policy == "fixed" and not near(price, value):
        promise = f"it is fixed at {value!r}"
    elif announced.held:
        if (announced.round - 1) % announced.reprice_every == 0:
            promise = "it is held in a round that should have a new one"
        elif previous_price is not None and not near(price, previous_price):
            promise = f"it is held at {previous_price!r}"
    elif announced.policy == "clearing" and not near(price, clearing):
        promise = f"it should be the clearing price, {clearing!r}"
    elif announced.policy == "optimal" and not at_most(clearing, price):
        promise = f"an optimal price is never below the clearing price, {clearing!r}"
    elif announced.policy == "multiple" and not at_most(value * clearing, price):
        promise = f"{value!r} times the optimal price is at least {value * clearing!r}"
    return Rejection("price-policy", f"the price is {price!r}, but {promise}") if promise else None


def check_grant(a: float, b: float, announced: Price, grant: float, payment: float) -> Rejection | None:
    price, k, budget, allocated = announced.price, announced.k, announced.budget, announced.allocated
    ideal = ideal_power(a, b, budget, price)
    if not at_most(grant, ideal):
        return Rejection("grant-range", f"the grant {grant!r} is more than the ideal power {ideal!r}")
    if ideal > 0:
        got, best = surplus(a, b, price, grant), surplus(a, b, price, ideal)
        if not near(got, k * best):
            return Rejection(
                "surplus",
                f"the grant {grant:.12g} gives a surplus of {got:.12g}, "
                f"but k = {k:.12g} of the ideal surplus {best:.12g} is {k * best:.12g}",
            )
    if not near(payment, price * grant):
        return Rejection(
            "payment",
            f"the payment is {payment:.12g}, but the price {price:.12g} times the grant {grant:.12g} "
            f"is {price * grant:.12g}",
        )
    if not (at_most(grant, allocated) and at_most(allocated, budget)):
        return Rejection("totals", f"{allocated!r} is allocated: not between the grant {grant!r} and budget {budget!r}")
    if not near(k, 1) and not (price < announced.clearing_price and near(allocated, budget)):
        return Rejection(
            "totals",
            f"k = {k!r} is below 1, which needs the price {price!r} below the clearing price "
            f"{announced.clearing_price!r}, and the allocated {allocated!r} equal to the budget {budget!r}",
        )
    return None
