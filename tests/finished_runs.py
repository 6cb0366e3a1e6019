"""Runs that were played to their end in memory, to edit and to audit."""

import sqlite3
from contextlib import closing

from market_in_memory import Market

from relaymarket.results.audit.run import Audit


def finished(path, rounds=5, meddle=None, names=("ada", "ben"), price="0.5x", seen=None, **options):
    """`seen` gains each user's settlements."""
    with Market(path, names, price=price, rounds=rounds, **options) as market:
        market.meddle = meddle or market.meddle
        market.run_until(lambda: all(process.user.done for process in market.users.values()))
    if seen is not None:
        seen.update(market.seen)
    return market.folder


def edit(folder, *statements):
    with closing(sqlite3.connect(folder.ledger)) as db, db:
        for statement in statements:
            db.execute(statement)


def broken(folder, keys=None, **rules):
    return {(finding.round, finding.user, finding.rule) for finding in Audit(folder, keys, **rules).findings()}
