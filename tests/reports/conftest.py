"""Run folders with any books at all, written by the relay's own book and ledger, without processes."""

from math import fsum

import pytest

from protocol import codec
from protocol.messages import VERSION, Open, Report
from relay_game import parse_policy
from relay_node.book import solve_book, to_messages
from relay_node.ledger.writer import Ledger
from relay_node.records import Entry, Round
from relaymarket.runs.folder import RunFolder


def write_run(path, books, price="optimal", budget=10.0):
    """A book maps each name to (a, b), to (a, b, verdict), or to None for a user who was asked and did not report."""
    policy = parse_policy(price)
    with Ledger(RunFolder.create(path).ledger, None) as ledger:
        ledger._db.execute("PRAGMA synchronous = OFF")
        for number, book in enumerate(books, 1):
            opened = Open(VERSION, ledger.run, 0, number, budget, *policy, 1, 1.0)
            entries = [_entry(opened, name, *user) for name, user in book.items() if user]
            offer = solve_book(entries, budget, policy, False)
            announcement = codec.encode(to_messages(offer, opened, ledger.seal)[0])
            sold, revenue = fsum(entry.transmit for entry in entries), fsum(entry.charged for entry in entries)
            figures = budget, offer.price, offer.clearing_price, offer.k, sold, revenue
            absent = sorted(name for name, user in book.items() if not user)
            ledger.commit(Round(number, 0, 1e9 + number, 0.01, *figures, announcement, b"", absent, offer.entries))
    return path


def _entry(opened, name, a, b, verdict="accepted"):
    a, b = float(a), float(b)
    report = codec.encode(Report(VERSION, *opened.stamp, name, a, b, bytes(16)))
    objection = ("payment", "<i>too dear</i>") if verdict == "rejected" else ("", "")
    return Entry(name, a, b, report, b"", 0.0, 0.0, 0.0, verdict, *objection)


@pytest.fixture
def make_run(tmp_path):
    return lambda books, **terms: write_run(tmp_path / "run", books, **terms)
