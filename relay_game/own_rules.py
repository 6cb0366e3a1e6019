"""Calls a researcher's own price rule or scheme, and checks what it returns.

A rule gets one market at a time, with a and b as arrays over the users. One that sets `takes_batches = True` gets
arrays of markets × users, and a budget and a price for each market. Either gets copies, which it may change. One
with a parameter named `market` also gets the `ShownBook`.
"""

import reprlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from relay_game.arguments import as_numbers, place
from relay_game.arrays import within_budget
from relay_game.book import Market, ShownBook
from relay_game.market import HIGHEST_PRICE, LARGEST, Allocation, Floats, PerMarket

OVERSPENT = 1e-9  # of the budget; grants that are over by less are taken to be rounded, and are scaled to fit
HIGHEST_PAYMENT = HIGHEST_PRICE * LARGEST


class OwnRule(Protocol):
    """What the game needs of a researcher's function. `relaymarket.rules` loads one, and gives it this form."""

    name: str  # Others know it by this.
    location: str  # This text loads it from any folder.
    is_frozen: bool

    @property
    def keeps_state(self) -> bool: ...

    @property
    def remembers(self) -> bool: ...

    @property
    def takes_batches(self) -> bool: ...

    @property
    def takes_market(self) -> bool: ...

    def __call__(self, *arguments: object, **named: object) -> Any: ...

    def run(self, code: Callable[..., Any], *arguments: object) -> Any:
        """Runs code of the rule's, and gives whatever it raises the rule's file and line."""

    def error(self, problem: str) -> ValueError:
        """An error that gives the rule's file, line and name."""

    def fresh(self) -> OwnRule:
        """The same rule, for a run of its own."""

    def frozen(self) -> OwnRule:
        """A rule that answers as this one would at present, and learns nothing from being asked."""


@dataclass(frozen=True)
class OwnScheme:
    """Stands where a built-in scheme has its function `allocate`."""

    rule: OwnRule

    def __call__(self, market: Market) -> Allocation:
        return allocate_by_rule(self.rule, market)


def price_by_rule(rule: OwnRule, market: Market) -> PerMarket:
    """The price that the rule asks in each market."""
    wanted = "one price for each market" if rule.takes_batches else "one number, the price"
    answers = []
    for shape, answer in _answers(rule, market, market.budget):
        answers.append(_numbers(rule, answer, [shape[:-1]], wanted))
    prices = np.ravel(answers)
    _check_range(rule, "price", prices, HIGHEST_PRICE)
    return prices if market.a.ndim > 1 else prices[0]


def allocate_by_rule(rule: OwnRule, market: Market) -> Allocation:
    """The grants that the rule gives in each market, and its payments if it names any."""
    granted, charged = [], []
    for shape, returned in _answers(rule, market, market.budget, market.price):
        wanted = f"grants, or (grants, payments), with a number for each user: shape {shape}"
        answer = _numbers(rule, returned, [shape, (2, *shape)], wanted)
        is_pair = answer.shape != shape
        granted.append(answer[0] if is_pair else answer)
        charged.append(answer[1] if is_pair else None)

    users = len(market.a)
    grants = np.reshape(granted, (-1, users))
    _check_range(rule, "grants", grants, np.inf)
    _check_budget(rule, grants, market.budget)
    grants = within_budget(grants.T, market.budget).T
    if all(answer is None for answer in charged):
        return Allocation(grants.T.reshape(market.a.shape))

    at_the_price = np.reshape(grants * np.reshape(market.price, (-1, 1)), np.shape(granted))
    stated = [usual if answer is None else answer for answer, usual in zip(charged, at_the_price, strict=True)]
    payments = np.reshape(stated, (-1, users))
    _check_range(rule, "payments", payments, HIGHEST_PAYMENT)
    return Allocation(grants.T.reshape(market.a.shape), payments=payments.T.reshape(market.a.shape))


def _answers(rule: OwnRule, market: Market, *terms: PerMarket) -> Iterator[tuple[tuple[int, ...], Any]]:
    """For each call, the shape of its a and what it returns. `terms` have one number for each market."""
    a, b = np.atleast_2d(market.a.T.copy(), market.b.T.copy())
    rows = [np.full(len(a), term) for term in terms]
    calls: Any = range(len(a))
    if rule.takes_batches:
        # In one batch a frozen rule would learn from one market for the next.
        calls = np.arange(len(a))[:, None] if rule.is_frozen else [np.arange(len(a))]
    for markets in calls:
        numbers = [row[markets] if rule.takes_batches else row.item(markets) for row in rows]
        named = {"market": ShownBook(market, markets)} if rule.takes_market else {}
        its_a = a[markets]
        yield its_a.shape, rule(its_a, b[markets], *numbers, **named)


def _numbers(rule: OwnRule, answer: Any, shapes: list[tuple[int, ...]], wanted: str) -> Floats:
    """A copy of the answer, since the rule may write its next one into the same array."""
    try:
        numbers = as_numbers("answer", answer) + 0.0
    except ValueError:
        raise rule.error(f"returned {reprlib.repr(answer)}. Return {wanted}.") from None
    if numbers.shape not in shapes:
        got = f"shape {numbers.shape}" if numbers.ndim else f"the single number {answer}"
        raise rule.error(f"returned {got}. Return {wanted}.")
    return numbers


def _check_range(rule: OwnRule, name: str, values: Floats, most: float) -> None:
    """Markets lie on the first axis."""
    fine = np.isfinite(values) & (values >= 0) & (values <= most)
    if not fine.all():
        index = np.unravel_index(fine.argmin(), values.shape)
        limit = f", up to {most:g}" if most < values[index] < np.inf else ""
        raise rule.error(
            f"returned {place(name, index[1:])} = {values[index]}. Return finite numbers that are not negative{limit}."
        )


def _check_budget(rule: OwnRule, grants: Floats, budget: PerMarket) -> None:
    with np.errstate(over="ignore"):
        sold, budgets = np.broadcast_arrays(grants.sum(axis=1), budget)
    over = sold > budgets * (1 + OVERSPENT)
    if over.any():
        first = over.argmax()
        raise rule.error(
            f"granted {sold[first]:.10g} in all, which is over the budget of {budgets[first]:.10g}. Scale them down."
        )
