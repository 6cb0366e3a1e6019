"""The bargain beside the paper's two rivals, and the paper's measure of fairness."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relay_game.arguments import batch_shape, checked_users
from relay_game.link import surplus
from relay_game.market import TINY, Floats, total, within_budget
from relay_game.policy import Policy
from relay_game.stackelberg import Outcome, solve
from relay_game.sum_rate import sum_rate_grants

SCHEMES = ("ksbs", "even", "sum-rate")


def solve_scheme(
    scheme: str, a: ArrayLike, b: ArrayLike, d: ArrayLike, budget: ArrayLike, price: ArrayLike | Policy = "optimal"
) -> Outcome[Any]:
    """Like `solve`, and at the same price, but with the power shared by the named scheme.

    "even" grants min(ideal, budget/N). "sum-rate" hands out the whole budget for the highest sum of rates, and charges
    for it. For both, k is the smallest share of its ideal surplus that any buyer gets; it is negative if a buyer is
    made to take more than the power is worth to it.

    >>> solve_scheme("even", a=[4, 4], b=[1, 0.1], d=[0, 0], budget=2, price=0.25).grants.tolist()
    [1.0, 0.0]
    """
    if scheme not in SCHEMES:
        raise ValueError(f"scheme {scheme!r} is not known. Use one of {', '.join(SCHEMES)}.")
    a, b, d = checked_users(a=a, b=b, d=d)
    users = a.shape[-1]
    a = np.broadcast_to(a, (*batch_shape(a=a.shape[:-1], d=d.shape[:-1]), users))
    outcome = solve(a, b, budget, price)
    shape = outcome.ideal.shape
    if scheme == "ksbs" or not outcome.ideal.size:
        return outcome

    a, b, d, ideal = (np.broadcast_to(column, shape).reshape(-1, users).T.copy() for column in (a, b, d, outcome.ideal))
    budgets, prices = (np.broadcast_to(np.asarray(row, float), shape[:-1]).ravel() for row in (budget, outcome.price))
    if scheme == "even":
        grants = within_budget(np.minimum(ideal, budgets / users), budgets)
    else:
        grants = sum_rate_grants(a, b, d, budgets)
    shares = np.divide(
        surplus(a, b, prices, grants), surplus(a, b, prices, ideal), out=np.ones_like(ideal), where=ideal > 0
    )
    k, sold = (
        row.reshape(shape[:-1]) if shape[:-1] else row.item() for row in (shares.min(axis=0, initial=1), total(grants))
    )
    return replace(outcome, k=k, grants=grants.T.copy().reshape(shape), sold=sold, revenue=outcome.price * sold)


def rate_spread(rates: ArrayLike) -> Floats:
    """(max − min)/max over the last axis: 0 when all rates are equal, or all 0. Lower is fairer.

    >>> float(rate_spread([1, 3, 4]))
    0.75
    """
    rates = np.asarray(rates, dtype=np.float64)
    highest = rates.max(axis=-1, initial=0.0)
    spread: Floats = np.maximum(highest - rates.min(axis=-1, initial=np.inf), 0.0) / (highest + TINY)
    return spread
