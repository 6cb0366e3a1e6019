"""Solves a round's book again, and holds what the relay announced against that."""

import sys
from collections.abc import Iterator
from math import fsum

from protocol.limits import LARGEST
from protocol.messages import Price
from relay_game import Outcome, Policy, solve
from relay_node.records import Entry
from relaymarket.audit.finding import Finding
from user_node.checks import TOLERANCE, at_most, check_grant, ideal_power, near


def check_arithmetic(
    entries: list[Entry], announced: Price, previous: Price | None, follows: bool
) -> Iterator[Finding]:
    """`follows` is false where the round before this one is missing, so that a held price cannot be checked."""
    number, budget = announced.round, announced.budget
    a, b = [entry.a for entry in entries], [entry.b for entry in entries]
    due = solve(a, b, budget, min(announced.price, LARGEST))  # Nobody buys at LARGEST or above.
    granted = fsum(entry.grant for entry in entries)

    if follows and (reason := _price_fault(a, b, announced, previous, due)):
        yield Finding(number, None, "price-policy", reason)
    # A relay withholds by understating k, or by pricing as if it had less to sell.
    if announced.k < due.k - TOLERANCE:
        reason = (
            f"k is {announced.k:.9g} with {granted:.9g} granted, but the book allows {due.k:.9g} and {due.sold:.9g}"
        )
        yield Finding(number, None, "withheld-power", reason)
    elif announced.k > due.k + TOLERANCE:
        yield Finding(number, None, "ksbs", f"k is {announced.k:.12g}, but the book allows only {due.k:.12g}")
    if not near(announced.clearing_price, due.clearing_price):
        rule = "withheld-power" if announced.clearing_price > due.clearing_price else "clearing-price"
        reason = (
            f"the clearing price is given as {announced.clearing_price:.9g}, "
            f"but the budget {budget:.9g} clears at {due.clearing_price:.9g}"
        )
        yield Finding(number, None, rule, reason)
    if not (at_most(granted, budget) and near(granted, announced.allocated)):
        reason = f"the grants sum to {granted:.12g}, announced as {announced.allocated:.12g}, of {budget:.12g}"
        yield Finding(number, None, "totals", reason)

    same_k = abs(announced.k - due.k) <= TOLERANCE
    for entry, grant in zip(entries, due.grants.tolist(), strict=True):
        if rejection := check_grant(entry.a, entry.b, announced, entry.grant, entry.payment):
            yield Finding(number, entry.name, *rejection)
        elif same_k and abs(entry.grant - grant) > TOLERANCE * budget:
            yield Finding(number, entry.name, "ksbs", f"the grant is {entry.grant:.12g}, but should be {grant:.12g}")
        if not near(entry.ideal, ideal := ideal_power(entry.a, entry.b, budget, announced.price)):
            yield Finding(number, entry.name, "ledger-edited", f"the ideal power is {ideal!r}, not {entry.ideal!r}")


def _price_fault(a: list[float], b: list[float], announced: Price, previous: Price | None, due: Outcome) -> str | None:
    price, policy = announced.price, Policy(announced.policy, announced.policy_value)
    held = None
    same_policy = previous and {**previous.terms, "budget": announced.budget} == announced.terms
    if previous and same_policy and (announced.round - 1) % announced.reprice_every:
        held = previous.price
    if announced.held != (held is not None):
        return f"the price {price:.9g} should {'not ' * announced.held}have been held from the round before"
    if held is not None:
        return None if near(price, held) else f"the price is {price:.9g}, but {held:.9g} should have been held"
    promised = solve(a, b, announced.budget, policy).price
    if near(price, promised):
        return None
    multiple = {"optimal": 1.0, "multiple": policy.value}.get(policy.kind)
    if multiple and _earns_the_most(a, b, announced.budget, min(price / multiple, LARGEST)):
        return None
    return f"the price is {price:.9g}, but the policy {policy} gives {promised:.9g}"


def _earns_the_most(a: list[float], b: list[float], budget: float, price: float) -> bool:
    """Revenue can have peaks that tie, so another relay's optimal price is judged by what it earns (R-price)."""
    best = solve(a, b, budget)
    one_step = sys.float_info.epsilon * best.price * fsum(x / y for x, y in zip(a, b, strict=True) if y > best.price)
    return at_most(best.clearing_price, price) and at_most(
        best.revenue - 8 * one_step, solve(a, b, budget, price).revenue
    )
