"""From a round's reports to what the relay offers: the price, the grants, and the commitment to both."""

from math import fsum
from typing import NamedTuple

from protocol import commitment
from protocol.messages import VERSION, Grant, Open, Price
from relay_game import Policy, price_age, solve
from relay_node.records import Entry


class Offer(NamedTuple):
    """A solved book. The entries are in the order of their names, and hold their grants."""

    entries: list[Entry]
    held: bool
    price: float
    clearing_price: float
    k: float
    allocated: float


def held_price(opened: Open | Price, previous: Price | None) -> float | None:
    """The previous round's price, if this round has to keep it (R-held)."""
    if previous is None or not price_age(opened.round, opened.reprice_every) or previous.terms[1:] != opened.terms[1:]:
        return None
    return previous.price


def solve_book(entries: list[Entry], budget: float, price: Policy | float, held: bool) -> Offer:
    """Fills in each entry's ideal, grant and payment."""
    entries = sorted(entries, key=lambda entry: entry.name)  # so that no result depends on who answered first
    outcome = solve([entry.a for entry in entries], [entry.b for entry in entries], budget, price)
    asked, grants = float(outcome.price), outcome.grants.tolist()
    for entry, ideal, grant in zip(entries, outcome.ideal.tolist(), grants, strict=True):
        entry.ideal, entry.grant, entry.payment = ideal, grant, asked * grant
    return Offer(entries, held, asked, float(outcome.clearing_price), float(outcome.k), fsum(grants))


def to_messages(offer: Offer, opened: Open, previous_seal: bytes) -> tuple[Price, list[Grant]]:
    entries, stamp = offer.entries, opened.stamp
    root, proofs = commitment.commit([commitment.leaf(entry.report, entry.grant, entry.payment) for entry in entries])
    fields = *stamp, *opened.terms, *offer[1:]
    price = Price(VERSION, *fields, len(entries), root, previous_seal)
    return price, [Grant(VERSION, *stamp, entry.grant, entry.payment, i, proofs[i]) for i, entry in enumerate(entries)]
