"""Version 3 of the ledger adds the steps of a negotiated round. A round without steps is sealed as in version 1."""

from hashlib import sha256

import msgspec

from relay_node.ledger import version1
from relay_node.records import Round

MIGRATION = """
ALTER TABLE rounds ADD COLUMN steps TEXT NOT NULL DEFAULT '[]';
PRAGMA user_version = 3;
"""

# This is what to select from `rounds`. A reader leaves an older ledger as it is.
COLUMN = "steps"
DEFAULT = "'[]'"


def seal(record: Round, previous: bytes) -> bytes:
    sealed = version1.seal(record, previous)
    if not record.steps:
        return sealed
    steps = [(step.price, step.k, step.demand) for step in record.steps]
    return sha256(sealed + msgspec.msgpack.encode(steps)).digest()
