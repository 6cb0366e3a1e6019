"""Finds what a round is checked by. Users and the audit have their own arithmetic for the schemes that they know.

Anything else has to be run: a researcher's rule, or a scheme that was added to `relay_game` alone. NumPy is imported
only then, so that an ordinary user starts without it.
"""

from functools import partial
from math import fsum
from typing import TYPE_CHECKING, Any, NamedTuple

from protocol.messages import Price
from relaymarket.rules.valuation import for_solver
from user_node.checks.replay import Rules
from user_node.checks.scheme import Line, ReportedBook, SchemeChecks
from user_node.checks.schemes import CHECKS, by_its_code, checks_by_name
from user_node.checks.valuation import PAPERS, Valuation

if TYPE_CHECKING:
    from relay_game import Outcome, Scheme
    from relay_game.own_rules import OwnRule
    from relay_node.records import Entry


def rules_for(
    announced: Price,
    price_rule: OwnRule | None = None,
    scheme_rule: OwnRule | None = None,
    valuation: Valuation = PAPERS,
    last: ReportedBook | None = None,
) -> Rules:
    """Give a researcher's rule only if the round uses it. None is loaded because a message names it."""
    solver = _Solver(valuation, last)
    scheme = solver.checks(scheme_rule, auction=False) if scheme_rule else checks_of(announced.scheme, valuation)
    return Rules(scheme, partial(solver.ask, price_rule) if price_rule else None)


def checks_of(scheme: str, valuation: Valuation = PAPERS) -> SchemeChecks:
    """The checks of the scheme with this name on the wire. A researcher's name has a colon."""
    if scheme in CHECKS or ":" in scheme:
        return checks_by_name(scheme)
    from relay_game import SCHEMES

    added = SCHEMES.get(scheme)
    return _Solver(valuation).checks(added, added.auction) if added and added.voluntary else by_its_code.CHECKS


def line_of(entry: Entry, valuation: Valuation) -> Line:
    return Line(entry.name, valuation.buyer(entry.a, entry.b, entry.d, entry.weight), entry.grant, entry.payment)


def if_just_before(book: ReportedBook | None, announced: Price) -> ReportedBook | None:
    """The book, if it is the one that the relay's rules were shown as `market.last` in this round."""
    return book if book and book.announced.stamp == announced.stamp._replace(round=announced.round - 1) else None


class _Solver(NamedTuple):
    """Calls the relay's solver as the relay did."""

    valuation: Valuation
    last: ReportedBook | None = None

    def checks(self, scheme: Scheme | OwnRule, auction: bool) -> SchemeChecks:
        def allocate(book: ReportedBook) -> tuple[list[float], list[float]]:
            from relay_game.market import HIGHEST_PRICE

            # An auction takes the price that it is given as its reserve.
            price = book.reserve if auction and book.reserve is not None else book.announced.price
            outcome = self._solve(book, min(price, HIGHEST_PRICE), scheme)
            return outcome.grants.tolist(), outcome.payments.tolist()

        return SchemeChecks(by_its_code.check_line, partial(by_its_code.compare_with_code, allocate), auction)

    def ask(self, price_rule: OwnRule, book: ReportedBook) -> float:
        # The scheme has no say in the price, and this one is the quickest.
        return self._solve(book, price_rule, "even").price

    def _solve(self, book: ReportedBook, price: Any, scheme: Any) -> Outcome[float]:
        from relay_game import Context, solve

        buyers, announced = book.buyers, book.announced
        last = self._as_outcome(self.last) if self.last else None
        outcome: Outcome[float] = solve(
            [buyer.a for buyer in buyers],
            [buyer.b for buyer in buyers],
            announced.budget,
            price,
            scheme,
            d=[buyer.d for buyer in buyers],
            weights=[buyer.weight for buyer in buyers],
            cost=announced.cost,
            context=Context([line.name for line in book.lines], announced.round, last),
            **for_solver(self.valuation),
        )
        return outcome

    def _as_outcome(self, book: ReportedBook) -> Outcome[float]:
        import numpy as np

        from relay_game import Model, Outcome
        from relay_game.outcome import Origin

        announced = book.announced
        lines = sorted(book.lines, key=lambda line: line.name)
        fields = {
            "price": announced.price,
            "clearing_price": announced.clearing_price,
            "k": announced.k,
            "ideal": np.array([line.buyer.ideal(announced.budget, announced.price) for line in lines]),
            "grants": np.array([line.grant for line in lines]),
            "payments": np.array([line.payment for line in lines]),
            "sold": announced.allocated,
            "revenue": fsum(line.payment for line in lines),
        }
        model = Model(cost=announced.cost, **for_solver(self.valuation))
        weights = np.array([line.buyer.weight for line in lines])
        return Outcome.of(fields, Origin(model, weights, names=[line.name for line in lines]))
