"""Checks a round's figures: what each user can check alone, the replay of its book, and the hold of its price."""

from collections.abc import Iterator

from protocol.combinations import NEGOTIATED_SCHEMES
from protocol.messages import Price
from relay_game.negotiation.answers import NOISE
from relay_node.records import Entry
from relaymarket.results.audit.finding import Finding
from relaymarket.rules.replaying import line_of
from user_node.checks.offer import check_grant, check_policy
from user_node.checks.replay import Rules, check_totals, replay
from user_node.checks.scheme import Fault, Rejection, ReportedBook, SchemeChecks
from user_node.checks.schemes import CHECKS
from user_node.checks.shares import compare_with_price, nearest
from user_node.checks.tolerance import near
from user_node.checks.valuation import PAPERS, Valuation


def check_arithmetic(
    entries: list[Entry],
    announced: Price,
    previous: Price | None,
    follows: bool,
    rules: Rules,
    valuation: Valuation = PAPERS,
) -> Iterator[Finding]:
    """`follows` is false where the round before this one is missing, so that a held price cannot be checked."""
    number = announced.round
    lines = [line_of(entry, valuation) for entry in entries]
    faults = replay(announced, lines, rules)
    if follows and (reason := _broken_hold(announced, previous, rules.scheme)):
        faults["price-policy"] = [Fault("price-policy", reason)]

    # A user is named once for its offer, and by its own check if that fails.
    named = set()
    for entry, line in zip(entries, lines, strict=True):
        if rejection := check_own_grant(rules.scheme, announced, entry, valuation):
            named.add(entry.name)
            yield Finding(number, entry.name, *rejection)
        ideal = nearest(entry.ideal, *line.buyer.ideal_range(announced.budget, announced.price))
        if not near(entry.ideal, ideal):
            yield Finding(number, entry.name, "ledger-edited", f"the ideal power is {ideal!r}, not {entry.ideal!r}")
    for found in faults.values():
        for fault in found:
            if fault.user not in named:
                yield Finding(number, fault.user, fault.rule, fault.reason)
            if fault.user:
                named.add(fault.user)


def check_sums(entries: list[Entry], announced: Price) -> Iterator[Finding]:
    """What can be checked without knowing what the power is worth to the users."""
    book = ReportedBook(announced, [line_of(entry, PAPERS) for entry in entries], reserve=None)
    faults = list(check_totals(book))
    if announced.scheme in CHECKS and not CHECKS[announced.scheme].auction:
        faults += compare_with_price(book)
    return (Finding(announced.round, fault.user, fault.rule, fault.reason) for fault in faults)


def check_negotiated(
    entries: list[Entry], announced: Price, previous: Price | None, follows: bool
) -> Iterator[Finding]:
    """What can be checked without the users' answers. An entry's ideal is what it asked for at the price."""
    number, scheme = announced.round, CHECKS.get(announced.scheme)
    if scheme is None or announced.scheme not in NEGOTIATED_SCHEMES:
        yield Finding(number, None, "terms", f"the scheme {announced.scheme} cannot be negotiated")
        return
    yield from check_sums(entries, announced)
    if follows and (reason := _broken_hold(announced, previous, scheme)):
        yield Finding(number, None, "price-policy", reason)
    elif rejection := check_policy(scheme, announced, previous_price=None):
        yield Finding(number, None, *rejection)
    slack = NOISE * announced.budget
    for entry in entries:
        if announced.scheme == "even":
            least = most = min(entry.ideal, announced.budget / len(entries))
        else:
            least, most = entry.ideal if announced.k == 1 else 0.0, entry.ideal
        if not least - slack <= entry.grant <= most + slack:
            reason = (
                f"the grant {entry.grant:.12g} does not follow from the user's demand at the price, {entry.ideal:.12g}"
            )
            yield Finding(number, entry.name, "allocation", reason)


def check_own_grant(scheme: SchemeChecks, announced: Price, entry: Entry, valuation: Valuation) -> Rejection | None:
    """What the user can check by itself."""
    if not announced.size:
        return None  # The check of the commitment reports a user in a book of none.
    rejection = check_grant(scheme, announced, line_of(entry, valuation))
    # A researcher's scheme may honestly make an offer that is not worth taking.
    is_declined_offer = rejection and rejection.rule == "worse-off" and entry.verdict != "accepted"
    return None if is_declined_offer else rejection


def _broken_hold(announced: Price, previous: Price | None, scheme: SchemeChecks) -> str | None:
    """R-held: a price is held until the next repricing, unless a term other than the budget has changed."""
    price, held = announced.price, None
    is_repricing = (announced.round - 1) % announced.reprice_every == 0
    if previous and not (scheme.auction or is_repricing):
        same_terms = {**previous.terms, "budget": announced.budget} == announced.terms
        held = previous.price if same_terms else None
    if announced.held != (held is not None):
        return f"the price {price:.9g} should {'not ' * announced.held}have been held from the round before"
    if held is not None and not near(price, held):
        return f"the price is {price:.9g}, but {held:.9g} should have been held"
    return None
