"""Version 1 of the ledger, as released. Stored ledgers depend on every line here, so a change goes in a new file."""

from hashlib import sha256
from operator import attrgetter

import msgspec

from relay_node.records import Round

APPLICATION_ID = int.from_bytes(b"RMKT", "big")
FIRST_SEAL = bytes(32)
SEAL_PREFIX = b"relaymarket-ledger/1\0"  # It keeps a seal's signature apart from a message's.

SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = 1;
CREATE TABLE starts (restart INTEGER PRIMARY KEY, run TEXT NOT NULL);
CREATE TABLE rounds (
    round INTEGER PRIMARY KEY, restart INTEGER NOT NULL, time REAL NOT NULL, seconds REAL NOT NULL,
    budget REAL NOT NULL, price REAL NOT NULL, clearing_price REAL NOT NULL, k REAL NOT NULL,
    sold REAL NOT NULL, revenue REAL NOT NULL, announcement BLOB NOT NULL, signature BLOB NOT NULL,
    absent TEXT NOT NULL, seal BLOB NOT NULL, seal_signature BLOB NOT NULL
);
CREATE TABLE entries (
    round INTEGER NOT NULL, name TEXT NOT NULL, a REAL NOT NULL, b REAL NOT NULL,
    report BLOB NOT NULL, signature BLOB NOT NULL, ideal REAL NOT NULL, "grant" REAL NOT NULL, payment REAL NOT NULL,
    verdict TEXT NOT NULL, rule TEXT NOT NULL, reason TEXT NOT NULL, PRIMARY KEY (round, name)
) WITHOUT ROWID;
"""

# A seal covers these fields, in this order.
ROUND_FIELDS = (
    *("round", "restart", "time", "seconds", "budget", "price", "clearing_price", "k", "sold", "revenue"),
    *("announcement", "signature", "absent"),
)
ENTRY_FIELDS = ("name", "a", "b", "report", "signature", "ideal", "grant", "payment", "verdict", "rule", "reason")

_round_values = attrgetter(*ROUND_FIELDS)
_entry_values = attrgetter(*ENTRY_FIELDS)


def seal(record: Round, previous: bytes) -> bytes:
    """The hash that chains this round to the seal of the round before."""
    entries = [_entry_values(entry) for entry in record.users]
    return sha256(previous + msgspec.msgpack.encode([*_round_values(record), entries])).digest()
