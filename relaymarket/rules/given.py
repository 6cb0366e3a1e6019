"""Turns the `--scheme` and `--price` that a user is given into the market that it accepts and the rules that it runs.

NumPy is imported only where a rule has to be run or read, so that an ordinary user starts without it.
"""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from protocol.combinations import refuse_clashes
from protocol.errors import BadInput
from protocol.messages import Price
from protocol.rule_names import is_own_rule
from protocol.terms import ANY_SCHEME, TERM_FLAGS, Terms
from relaymarket.rules.replaying import if_just_before, rules_for
from relaymarket.rules.rule import Rule, as_after_a_restart
from relaymarket.rules.valuation import valuation_of
from user_node.checks.replay import Rules
from user_node.checks.scheme import Line, ReportedBook
from user_node.checks.schemes import CHECKS

log = logging.getLogger("relaymarket.user")


def user_terms(settings: Mapping[str, Any]) -> Terms:
    """The market that a user with these settings accepts. A rule that is only named is not loaded."""
    rules = {name: Rule.of(settings[name]) for name in TERM_FLAGS if callable(settings.get(name))}
    terms = Terms.pick({"price": None, **settings, **rules})
    refuse_clashes(terms)
    if terms.scheme not in (ANY_SCHEME, *CHECKS) and not is_own_rule(terms.scheme):
        from relay_game import parse_scheme

        if not parse_scheme(terms.scheme).voluntary:
            raise BadInput(f"no relay runs the scheme {terms.scheme}. Give the relay's --scheme, or --scheme any.")
    return terms


class GivenRules:
    """Says what an open book is replayed by. Of a researcher's rules it runs only those that this user was given."""

    def __init__(self, terms: Terms) -> None:
        self._scheme = Rule.of(terms.scheme) if is_own_rule(terms.scheme) else None
        self._price = Rule.of(terms.price) if is_own_rule(terms.price) else None
        self._valuation = valuation_of(terms.utility, terms.relaying)
        self._last: Price | None = None
        self._last_book: ReportedBook | None = None
        self._in_step = False

    def __call__(self, announced: Price, lines: Sequence[Line]) -> Rules:
        self._keep_in_step(announced)
        last = if_just_before(self._last_book, announced)
        self._last_book = ReportedBook(announced, lines, reserve=None)
        knows_last = last is not None or announced.round == 1
        price_rule = self._usable(self._price, announced.price_rule, knows_last)
        scheme_rule = self._usable(self._scheme, announced.scheme, knows_last)
        return rules_for(announced, price_rule, scheme_rule, self._valuation, last)

    def _keep_in_step(self, announced: Price) -> None:
        """A rule that learns agrees with the relay's only if it has seen the same books, from round 1 on."""
        follows = self._last and self._last.stamp == announced.stamp._replace(round=announced.round - 1)
        in_step = announced.round == 1 or (self._in_step and bool(follows))
        if announced.round == 1 and self._last:
            self._price, self._scheme = as_after_a_restart(self._price, self._scheme)
        if not in_step and (self._in_step or self._last is None):
            for rule in self._price, self._scheme:
                if rule and rule.learns:
                    log.warning("%s learns from every round, and this user has missed one, so it is not checked", rule)
        self._in_step = in_step
        self._last = announced

    def _usable(self, rule: Rule | None, announced_name: str, knows_last: bool) -> Rule | None:
        if rule is None or rule.name != announced_name or (rule.learns and not self._in_step):
            return None
        if rule.takes_market and not knows_last:
            log.warning("%s is shown the round before, which this user missed, so it is not checked this time", rule)
            return None
        return rule
