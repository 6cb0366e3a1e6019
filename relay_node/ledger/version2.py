"""Version 2 of the ledger adds three columns to version 1, and seals a round just as that does.

A secret needs no seal, since the signed report holds its hash. The other two are the relay's own notes.
"""

MIGRATION = """
ALTER TABLE entries ADD COLUMN secret BLOB NOT NULL DEFAULT x'';
ALTER TABLE entries ADD COLUMN carried INTEGER;
ALTER TABLE rounds ADD COLUMN missing TEXT NOT NULL DEFAULT '[]';
PRAGMA user_version = 2;
"""

ENTRY_FIELDS = ("secret", "carried")

# These are what to select from `rounds` and from `entries`. A reader leaves a ledger of version 1 as it is.
COLUMNS = "missing", "secret, carried"
DEFAULTS = "'[]'", "x'', NULL"
