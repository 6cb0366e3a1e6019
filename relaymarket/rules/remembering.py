"""Gives a rule that says `remembers = True` its state back after a restart, by showing it the ledger's books again.

Nothing else is stored, so the state is always that of the committed rounds, and an audit reaches the same by itself.
"""

import logging
from dataclasses import replace

from relay_node.ledger.reader import announced
from relay_node.seller import Seller
from relay_node.server import RelayServer
from relaymarket.rules.rule import Rule

log = logging.getLogger("relaymarket.relay")


def remembers(rule: object) -> bool:
    return isinstance(rule, Rule) and getattr(rule.target, "remembers", False) is True


def relearn(server: RelayServer) -> None:
    """Call it before the first round of each start. A rule is called for the books that a rule was called for."""
    terms = server.relay.settings.terms
    if not server.relay.stamp.round or not (remembers(terms.price) or remembers(terms.scheme)):
        return
    if terms.negotiate:
        log.warning("the search starts afresh, since the ledger does not keep the answers that it learnt from")
        return
    log.info("the rules go through the ledger's rounds again, to remember what they learnt")
    with_scheme = Seller(terms, None)
    without_scheme = Seller(replace(terms, scheme="even"), None)
    for record in server.ledger.rounds():
        price = announced(record)
        asks_price = remembers(terms.price) and price.policy == "rule" and not price.held
        asks_scheme = remembers(terms.scheme) and ":" in price.scheme
        if asks_price:
            without_scheme.solve_book(record.users, record.budget, without_scheme.policy, held=False)
        if asks_scheme:
            with_scheme.solve_book(record.users, record.budget, record.price, price.held)
