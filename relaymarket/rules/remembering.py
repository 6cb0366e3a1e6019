"""Gives a rule that says `remembers = True` its state back after a restart, by showing it the ledger's books again.

Nothing else is stored, so the state is always that of the committed rounds, and an audit reaches the same by itself.
"""

import logging

from relay_node.ledger.reader import announced
from relay_node.server import RelayServer
from relaymarket.rules.replaying import if_just_before, line_of, rules_for
from relaymarket.rules.rule import Rule
from relaymarket.rules.valuation import valuation_of
from user_node.checks.scheme import ReportedBook

log = logging.getLogger("relaymarket.relay")


def relearn(server: RelayServer) -> None:
    """Call it before the first round of each start. The rules are shown each book just as the audit shows it."""
    terms = server.relay.settings.terms
    price_rule, scheme_rule = _if_it_remembers(terms.price), _if_it_remembers(terms.scheme)
    if not server.relay.stamp.round or not (price_rule or scheme_rule):
        return
    if terms.negotiate:
        log.warning("the search starts afresh, since the ledger does not keep the answers that it learnt from")
        return
    log.info("the rules go through the ledger's rounds again, to remember what they learnt")
    valuation = valuation_of(terms.utility, terms.relaying)
    last = None
    for record in server.ledger.rounds():
        price = announced(record)
        book = ReportedBook(price, [line_of(entry, valuation) for entry in record.users], reserve=None)
        rules = rules_for(price, price_rule, scheme_rule, valuation, if_just_before(last, price))
        if rules.price_rule and price.policy == "rule" and not price.held:
            rules.price_rule(book)
        if scheme_rule and ":" in price.scheme:
            list(rules.scheme.check_book(book))  # The check calls the scheme. What it finds is the audit's business.
        last = book


def _if_it_remembers(term: object) -> Rule | None:
    return term if isinstance(term, Rule) and term.remembers else None
