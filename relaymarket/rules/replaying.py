"""Finds what a round is checked by. Users and the audit have their own arithmetic for the schemes that they know.

Anything else has to be run: a researcher's rule, or a scheme that was added to `relay_game` alone. NumPy is imported
only then, so that an ordinary user starts without it.
"""

from functools import partial
from typing import TYPE_CHECKING, Any

from protocol.messages import Price
from relaymarket.rules.valuation import for_solver
from user_node.checks.replay import Rules
from user_node.checks.scheme import ReportedBook, SchemeChecks
from user_node.checks.schemes import CHECKS, by_its_code, checks_by_name
from user_node.checks.valuation import PAPERS, Valuation

if TYPE_CHECKING:
    from relay_game import Outcome, Scheme
    from relay_game.own_rules import OwnRule


def rules_for(
    announced: Price,
    price_rule: "OwnRule | None" = None,
    scheme_rule: "OwnRule | None" = None,
    valuation: Valuation = PAPERS,
) -> Rules:
    """Give a researcher's rule only if the round uses it. None is loaded because a message names it."""
    scheme = (
        _checks_by_code(scheme_rule, valuation, auction=False)
        if scheme_rule
        else checks_of(announced.scheme, valuation)
    )
    return Rules(scheme, partial(_ask, price_rule, valuation) if price_rule else None)


def checks_of(scheme: str, valuation: Valuation = PAPERS) -> SchemeChecks:
    """The checks of the scheme with this name on the wire. A researcher's name has a colon."""
    if scheme in CHECKS or ":" in scheme:
        return checks_by_name(scheme)
    from relay_game import SCHEMES

    added = SCHEMES.get(scheme)
    return _checks_by_code(added, valuation, added.auction) if added and added.voluntary else by_its_code.CHECKS


def _checks_by_code(scheme: "Scheme | OwnRule", valuation: Valuation, auction: bool) -> SchemeChecks:
    def allocate(book: ReportedBook) -> tuple[list[float], list[float]]:
        from relay_game.market import HIGHEST_PRICE

        # An auction takes the price that it is given as its reserve.
        price = book.reserve if auction and book.reserve is not None else book.announced.price
        outcome = _solve(book, valuation, min(price, HIGHEST_PRICE), scheme)
        return outcome.grants.tolist(), outcome.payments.tolist()

    return SchemeChecks(by_its_code.check_line, partial(by_its_code.compare_with_code, allocate), auction)


def _ask(price_rule: "OwnRule", valuation: Valuation, book: ReportedBook) -> float:
    # The scheme has no say in the price, and this one is the quickest.
    return _solve(book, valuation, price_rule, "even").price


def _solve(book: ReportedBook, valuation: Valuation, price: Any, scheme: Any) -> "Outcome[float]":
    from relay_game import solve

    buyers = book.buyers
    more: dict[str, Any] = {"d": [buyer.d for buyer in buyers]}
    if not book.is_exact:
        more |= {"weights": [buyer.weight for buyer in buyers], "cost": book.announced.cost, **for_solver(valuation)}
    a, b = [buyer.a for buyer in buyers], [buyer.b for buyer in buyers]
    outcome: Outcome[float] = solve(a, b, book.announced.budget, price, scheme, **more)
    return outcome
