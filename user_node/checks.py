"""A user's checks on its grant: docs/protocol.md, section 7, and docs/extensions.md, section 16.

The formulas are written here again, in scalars, so that a fault in the relay's solver cannot hide itself.
"""

from math import isclose, sqrt
from typing import NamedTuple

from protocol.messages import Price

TOLERANCE = 1e-9
CHECKED_SCHEMES = ("ksbs", "nash", "even", "vcg")  # Any other gets only the checks that hold under every scheme.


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


def added_snr(a: float, b: float, power: float) -> float:
    """The SNR that this much of the relay's power adds to the direct link's."""
    return b * power / (1 + b * power / a) if a else 0.0


def surplus(a: float, b: float, price: float, power: float) -> float:
    """What a buyer gains over its direct link, after paying."""
    x = b * power / a
    return power * ((b - price) - price * x) / (1 + x)


def check_policy(announced: Price, previous_price: float | None) -> Rejection | None:
    """As much of the price policy as can be seen without the book."""
    if announced.scheme == "vcg":
        promise = _broken_auction_promise(announced)
    else:
        promise = _broken_promise(announced, previous_price)
    return Rejection("price-policy", f"the price is {announced.price!r}, but {promise}") if promise else None


def _broken_promise(announced: Price, previous_price: float | None) -> str | None:
    price, clearing, value = announced.price, announced.clearing_price, announced.policy_value
    if announced.policy == "fixed" and not near(price, value):
        return f"it is fixed at {value!r}"
    if announced.held:
        return _broken_hold(announced, previous_price)
    if announced.policy == "clearing" and not near(price, clearing):
        return f"it should be the clearing price, {clearing!r}"
    if announced.policy == "optimal" and not at_most(clearing, price):
        return f"an optimal price is never below the clearing price, {clearing!r}"
    if announced.policy == "multiple" and not at_most(value * clearing, price):
        return f"{value!r} times the optimal price is at least {value * clearing!r}"
    return None


def _broken_hold(announced: Price, previous_price: float | None) -> str | None:
    if announced.held and (announced.round - 1) % announced.reprice_every == 0:
        return "it is held in a round that should have a new one"
    if announced.held and previous_price is not None and not near(announced.price, previous_price):
        return f"it is held at {previous_price!r}"
    return None


def _broken_auction_promise(announced: Price) -> str | None:
    reserve = announced.policy_value if announced.policy == "fixed" else 0.0
    due = max(reserve, announced.clearing_price)
    if announced.held:
        return "an auction holds no price"
    if announced.policy == "rule":
        return None if at_most(due, announced.price) else f"it is never below the clearing price, {due!r}"
    return None if near(announced.price, due) else f"the reserve and the clearing price make it {due!r}"


def check_grant(a: float, b: float, announced: Price, grant: float, payment: float) -> Rejection | None:
    """The checks of the announced scheme, in the specification's order."""
    if announced.scheme in CHECKED_SCHEMES:
        ideal = ideal_power(a, b, announced.budget, announced.price)
        rejection = _check_share(a, b, announced, grant, ideal) or _check_payment(announced, grant, payment)
    else:
        rejection = _check_no_worse_off(a, b, grant, payment)
    return rejection or _check_totals(announced, grant)


def _check_share(a: float, b: float, announced: Price, grant: float, ideal: float) -> Rejection | None:
    scheme, price, k = announced.scheme, announced.price, announced.k
    if not at_most(grant, ideal):
        return Rejection("grant-range", f"the grant {grant!r} is more than the ideal power {ideal!r}")
    if scheme == "ksbs" and ideal > 0:
        got = surplus(a, b, price, grant)
        best = surplus(a, b, price, ideal)
        if not near(got, k * best):
            return Rejection(
                "surplus",
                f"the grant {grant:.12g} gives a surplus of {got:.12g}, "
                f"but k = {k:.12g} of the ideal surplus {best:.12g} is {k * best:.12g}",
            )
    if scheme == "vcg" and not near(grant, ideal):
        return Rejection("grant-range", f"the grant {grant!r} is less than the ideal power {ideal!r}")
    if scheme == "even" and not near(grant, share := min(ideal, announced.budget / announced.size)):
        return Rejection("share", f"the grant is {grant:.12g}, but an even share is {share:.12g}")
    if scheme == "nash" and not near(grant, ideal) and not _is_sold_out(announced):
        return Rejection("share", f"the grant {grant:.12g} is below the ideal power {ideal:.12g}, with power to spare")
    return None


def _check_payment(announced: Price, grant: float, payment: float) -> Rejection | None:
    price = announced.price
    if near(payment, price * grant) or (announced.scheme == "vcg" and payment < price * grant):
        return None
    return Rejection(
        "payment",
        f"the payment is {payment:.12g}, but the price {price:.12g} times the grant {grant:.12g} "
        f"is {price * grant:.12g}",
    )


def _check_no_worse_off(a: float, b: float, grant: float, payment: float) -> Rejection | None:
    if at_most(payment, gain := added_snr(a, b, grant)):
        return None
    return Rejection("worse-off", f"the payment {payment:.12g} is more than the SNR that the grant adds, {gain:.12g}")


def _check_totals(announced: Price, grant: float) -> Rejection | None:
    budget, allocated = announced.budget, announced.allocated
    if not (at_most(grant, allocated) and at_most(allocated, budget)):
        return Rejection("totals", f"{allocated!r} is allocated: not between the grant {grant!r} and budget {budget!r}")
    if announced.scheme == "ksbs" and not near(announced.k, 1) and not _is_sold_out(announced):
        return Rejection(
            "totals",
            f"k = {announced.k!r} is below 1, which needs the price {announced.price!r} below the clearing price "
            f"{announced.clearing_price!r}, and the allocated {allocated!r} equal to the budget {budget!r}",
        )
    return None


def _is_sold_out(announced: Price) -> bool:
    return announced.price < announced.clearing_price and near(announced.allocated, announced.budget)
