"""Solves a round's book again, and holds what the relay announced against that."""

import sys
from collections.abc import Iterator
from math import fsum

from protocol.limits import LARGEST
from protocol.messages import Price
from relay_game import Outcome, solve
from relay_node.records import Entry
from relaymarket.results.audit.finding import Finding
from relaymarket.results.audit.rules import Known, policy_name
from user_node.checks import TOLERANCE, Rejection, added_snr, at_most, check_grant, ideal_power, near


def check_arithmetic(
    entries: list[Entry], announced: Price, previous: Price | None, follows: bool, known: Known | None = None
) -> Iterator[Finding]:
    """`follows` is false where the round before this one is missing, so that a held price cannot be checked."""
    number, budget = announced.round, announced.budget
    known = known or Known.built_in(announced)
    a, b = [entry.a for entry in entries], [entry.b for entry in entries]
    promised, due = _solve_again(a, b, announced, known)
    granted = fsum(entry.grant for entry in entries)

    reason = _hold_fault(announced, previous, known) if follows else None
    if not reason and promised is not None and not _is_policys_price(a, b, announced, promised, known):
        reason = f"the price is {announced.price:.9g}, but the policy {policy_name(announced)} gives {promised:.9g}"
    if reason:
        yield Finding(number, None, "price-policy", reason)
    # A relay withholds by granting less, or by pricing as if it had less to sell.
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

    rejected = set()
    for entry in entries:
        if rejection := check_own_grant(entry, announced):
            rejected.add(entry.name)
            yield Finding(number, entry.name, *rejection)
        if not near(entry.ideal, ideal := ideal_power(entry.a, entry.b, budget, announced.price)):
            yield Finding(number, entry.name, "ledger-edited", f"the ideal power is {ideal!r}, not {entry.ideal!r}")
    if announced.scheme == "ksbs":
        shares = _check_bargain(entries, announced, due)
    elif known.scheme:
        # Without its price rule, an auction's reserve is known only where it sets the price.
        has_reserve = known.policy is not None or not near(announced.price, due.clearing_price)
        payments_known = has_reserve or not known.scheme.auction
        shares = _check_allocation(entries, announced, known.scheme.name, due, payments_known)
    else:
        return
    yield from (finding for finding in shares if finding.user not in rejected)


def check_own_grant(entry: Entry, announced: Price) -> Rejection | None:
    """What the user can check by itself."""
    if not announced.size:
        return None  # The check of the commitment reports a user in a book of none.
    rejection = check_grant(entry.a, entry.b, announced, entry.grant, entry.payment)
    # A researcher's scheme may honestly make an offer that is not worth taking.
    is_declined_offer = rejection and rejection.rule == "worse-off" and entry.verdict != "accepted"
    return None if is_declined_offer else rejection


def _solve_again(a: list[float], b: list[float], announced: Price, known: Known) -> tuple[float | None, Outcome]:
    """The policy's price, if the round has a new one and that can be known, and the shares at the announced price.

    Each of a researcher's rules is called once, as in the relay.
    """
    policy, scheme = known
    asked = min(announced.price, LARGEST)  # Nobody buys at LARGEST or above.
    if policy is None or announced.held:
        return None, solve(a, b, announced.budget, asked, scheme or "ksbs")
    if scheme and not scheme.rule:
        honest = solve(a, b, announced.budget, policy, scheme)
        # An auction's payments rest on the policy's reserve, which the announced price does not tell.
        if honest.price == announced.price or scheme.auction:
            return honest.price, honest
    else:
        honest = solve(a, b, announced.budget, policy)
    return honest.price, solve(a, b, announced.budget, asked, scheme or "ksbs")


def _hold_fault(announced: Price, previous: Price | None, known: Known) -> str | None:
    """R-held: a price is held until the next repricing, unless a term other than the budget has changed."""
    price, held = announced.price, None
    is_auction = known.scheme and known.scheme.auction
    is_repricing = (announced.round - 1) % announced.reprice_every == 0
    if previous and not (is_auction or is_repricing):
        same_terms = {**previous.terms, "budget": announced.budget} == announced.terms
        held = previous.price if same_terms else None
    if announced.held != (held is not None):
        return f"the price {price:.9g} should {'not ' * announced.held}have been held from the round before"
    if held is not None and not near(price, held):
        return f"the price is {price:.9g}, but {held:.9g} should have been held"
    return None


def _is_policys_price(a: list[float], b: list[float], announced: Price, promised: float, known: Known) -> bool:
    if near(announced.price, promised):
        return True
    multiple = {"optimal": 1.0, "multiple": announced.policy_value}.get(announced.policy)
    if not multiple or (known.scheme and known.scheme.auction):
        return False
    return _earns_the_most(a, b, announced.budget, min(announced.price / multiple, LARGEST))


def _earns_the_most(a: list[float], b: list[float], budget: float, price: float) -> bool:
    """Revenue can have peaks that tie, so another relay's optimal price is judged by what it earns (R-price)."""
    best = solve(a, b, budget)
    one_step = sys.float_info.epsilon * best.price * fsum(x / y for x, y in zip(a, b, strict=True) if y > best.price)
    earned = solve(a, b, budget, price).revenue
    return at_most(best.clearing_price, price) and at_most(best.revenue - 8 * one_step, earned)


def _check_bargain(entries: list[Entry], announced: Price, due: Outcome) -> Iterator[Finding]:
    number, k = announced.round, announced.k
    if k < due.k - TOLERANCE:
        granted = fsum(entry.grant for entry in entries)
        reason = f"k is {k:.9g} with {granted:.9g} granted, but the book allows {due.k:.9g} and {due.sold:.9g}"
        yield Finding(number, None, "withheld-power", reason)
    elif k > due.k + TOLERANCE:
        yield Finding(number, None, "ksbs", f"k is {k:.12g}, but the book allows only {due.k:.12g}")
    else:
        for entry, grant in zip(entries, due.grants.tolist(), strict=True):
            if abs(entry.grant - grant) > TOLERANCE * announced.budget:
                reason = f"the grant is {entry.grant:.12g}, but should be {grant:.12g}"
                yield Finding(number, entry.name, "ksbs", reason)


def _check_allocation(
    entries: list[Entry], announced: Price, scheme: str, due: Outcome, payments_known: bool
) -> Iterator[Finding]:
    number = announced.round
    power_slack = TOLERANCE * announced.budget
    # A payment can be a difference of large sums, so its error is judged against the worth of the whole market.
    worth = fsum(added_snr(entry.a, entry.b, entry.grant) for entry in entries)
    payment_slack = TOLERANCE * max(worth, due.revenue)

    granted = fsum(entry.grant for entry in entries)
    if granted < due.sold - len(entries) * power_slack:
        yield Finding(number, None, "withheld-power", f"{granted:.9g} is granted, but {scheme} grants {due.sold:.9g}")
    for entry, grant, payment in zip(entries, due.grants.tolist(), due.payments.tolist(), strict=True):
        if abs(entry.grant - grant) > power_slack:
            reason = f"the grant is {entry.grant:.12g}, but {scheme} grants {grant:.12g}"
            yield Finding(number, entry.name, "allocation", reason)
        elif payments_known and abs(entry.payment - payment) > payment_slack + due.price * abs(entry.grant - grant):
            reason = f"the payment is {entry.payment:.12g}, but {scheme} asks {payment:.12g}"
            yield Finding(number, entry.name, "allocation", reason)
