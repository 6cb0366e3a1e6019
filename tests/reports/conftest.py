"""Run folders with any books at all, written by the relay's own book and ledger, without processes."""

from math import fsum

import pytest

from protocol import codec
from protocol.messages import Open, Report
from protocol.terms import Terms
from relay_node.ledger.writer import Ledger
from relay_node.records import Entry, Round
from relay_node.seller import Seller
from relaymarket.results.folder import RunFolder
from relaymarket.rules.rule import with_loaded_rules


def write_run(path, books, price="optimal", budget=10.0, changes=None, **terms):
    """A book maps each name to (a, b), to (a, b, verdict), or to None for a user who was asked and did not report.

    `changes` maps a round to the settings with which the relay restarts before it.
    """
    settings = {"power": budget, "price": price, **terms}
    terms = Terms.pick(with_loaded_rules(settings))
    seller = Seller(terms, None)
    with Ledger(RunFolder.create(path).ledger, None) as ledger:
        ledger._db.execute("PRAGMA synchronous = OFF")
        stamp = ledger.start().stamp
        for number, book in enumerate(books, 1):
            if number in (changes or {}):
                settings |= changes[number]
                terms = Terms.pick(with_loaded_rules(settings))
                seller, stamp = Seller(terms, None), ledger.start().stamp
            opened = Open(**stamp._replace(round=number).header, **seller.terms, deadline=1.0)
            entries = [_entry(opened, name, *user) for name, user in book.items() if user]
            offer = seller.make_offer(opened, entries, seller.policy)
            announcement = seller.announce(opened, offer, ledger.seal).body
            sold, revenue = fsum(entry.transmit for entry in entries), fsum(entry.charged for entry in entries)
            figures = terms.budget, offer.price, offer.clearing_price, offer.k, sold, revenue
            absent = sorted(name for name, user in book.items() if not user)
            when = number, stamp.restart, 1e9 + number, 0.01
            ledger.commit(Round(*when, *figures, announcement, b"", absent, offer.entries))
    return path


def _entry(opened, name, a, b, verdict="accepted"):
    a, b = float(a), float(b)
    report = codec.encode(Report(**opened.stamp.header, name=name, a=a, b=b, salt=bytes(16)))
    objection = ("payment", "<i>too dear</i>") if verdict == "rejected" else ("", "")
    return Entry(name, a, b, report, b"", 0.0, 0.0, 0.0, verdict, *objection)


@pytest.fixture
def make_run(tmp_path):
    return lambda books, name="run", **terms: write_run(tmp_path / name, books, **terms)
