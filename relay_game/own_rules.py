"""Calls a researcher's own price rule or scheme, and checks what it returns.

A rule gets one market at a time, with a and b as arrays over the users. One that sets `takes_batches = True` gets
arrays of markets × users, and a budget and a price for each market. Either gets copies, which it may change.
"""

import reprlib
from typing import Any

import numpy as np

from protocol.rules import Rule
from relay_game.arguments import as_numbers, place
from relay_game.arrays import total, within_budget
from relay_game.market import HIGHEST_PRICE, LARGEST, Floats, Market, PerMarket
from relay_game.scheme import Allocation

OVERSPENT = 1e-9  # of the budget; grants that are over by less are taken to be rounded, and are scaled to fit
HIGHEST_PAYMENT = HIGHEST_PRICE * LARGEST


def price_by_rule(rule: Rule, a: Floats, b: Floats, budget: PerMarket) -> PerMarket:
    """The price that the rule asks in each market."""
    prices = []
    for arguments in _calls(rule, a, b, budget):
        answer = rule(*arguments)
        markets = arguments[0].shape[:-1]
        wanted = "one price for each market" if markets else "one number, the price"
        price = _numbers(rule, answer, wanted)
        if price.shape != markets:
            raise rule.error(f"returned {_described(answer, price)}. Return {wanted}.")
        _check_range(rule, "price", price, HIGHEST_PRICE)
        prices.append(price)
    return np.reshape(prices, np.shape(budget))[()]


def allocate_by_rule(rule: Rule, market: Market) -> Allocation:
    """The grants that the rule gives in each market, and its payments if it names any."""
    grants, payments, names_payments = [], [], False
    for a, b, budget, price in _calls(rule, market.a, market.b, market.budget, market.price):
        answer = rule(a, b, budget, price)
        wanted = f"grants, or (grants, payments), with a number for each user: shape {a.shape}"
        numbers = _numbers(rule, answer, wanted)
        if numbers.shape not in (a.shape, (2, *a.shape)):
            raise rule.error(f"returned {_described(answer, numbers)}. Return {wanted}.")
        is_pair = numbers.shape != a.shape
        grants.append(numbers[0] if is_pair else numbers)
        _check_range(rule, "grants", grants[-1], np.inf)
        # Where it names no payments, NaN marks the place of the price.
        payments.append(numbers[1] if is_pair else np.full(a.shape, np.nan))
        if is_pair:
            _check_range(rule, "payments", payments[-1], HIGHEST_PAYMENT)
            names_payments = True

    granted, charged = (np.reshape(rows, market.a.T.shape).T for rows in (grants, payments))
    _check_budget(rule, granted, market.budget)
    granted = within_budget(granted, market.budget)
    if not names_payments:
        return Allocation(granted)
    return Allocation(granted, payments=np.where(np.isnan(charged), market.price * granted, charged))


def _calls(rule: Rule, a: Floats, b: Floats, *terms: PerMarket) -> list[tuple[Any, ...]]:
    """The arguments of each call. `terms` have one number for each market."""
    a, b = np.atleast_2d(a.T.copy(), b.T.copy())
    rows = [np.full(len(a), term) for term in terms]
    if rule.takes_batches:
        return [(a, b, *rows)]
    return list(zip(a, b, *(row.tolist() for row in rows), strict=True))


def _numbers(rule: Rule, answer: Any, wanted: str) -> Floats:
    """A copy of the answer, since the rule may write its next one into the same array."""
    try:
        return as_numbers("answer", answer) + 0.0
    except ValueError:
        raise rule.error(f"returned {reprlib.repr(answer)}. Return {wanted}.") from None


def _described(answer: Any, numbers: Floats) -> str:
    return f"shape {numbers.shape}" if numbers.ndim else f"the single number {answer}"


def _check_range(rule: Rule, name: str, values: Floats, most: float) -> None:
    fine = np.isfinite(values) & (values >= 0) & (values <= most)
    if not fine.all():
        index = np.unravel_index(fine.argmin(), values.shape)
        limit = f", up to {most:g}" if most < values[index] < np.inf else ""
        raise rule.error(
            f"returned {place(name, index)} = {values[index]}. Return finite numbers that are not negative{limit}."
        )


def _check_budget(rule: Rule, grants: Floats, budget: PerMarket) -> None:
    with np.errstate(over="ignore"):
        sold, budgets = np.atleast_1d(total(grants), budget)
    over = sold > budgets * (1 + OVERSPENT)
    if over.any():
        first = over.argmax()
        raise rule.error(
            f"granted {sold[first]:.10g} in all, which is over the budget of {budgets[first]:.10g}. Scale them down."
        )
