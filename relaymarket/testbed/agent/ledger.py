"""Reads a relay's ledger on its host. Nothing here needs room on the disk."""

import json
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import Any
from urllib.parse import quote

from relaymarket.launch.process import Process
from relaymarket.testbed.agent.folder import PYTHON, node_environment
from relaymarket.testbed.agent.replies import Problem

APPLICATION_ID = int.from_bytes(b"RMKT", "big")
ROUNDS_SIZE = 2**20  # One answer holds about this many bytes of rounds.
RECENT_ENTRIES = 100_000  # The search for each user's last round goes back this far.


@contextmanager
def reading(ledger: Path) -> Iterator[sqlite3.Connection | None]:
    """The ledger inside one read transaction, or None if there is no readable ledger in our format."""
    # To read a write-ahead log, SQLite makes an index file, for which a full disk has no room. The second way keeps
    # the index in memory and takes no locks. That is safe, since a running relay would have made the index already.
    for options, locking in ("mode=ro", "NORMAL"), ("mode=ro&vfs=unix-none", "EXCLUSIVE"):
        if not ledger.is_file():
            break
        with closing(sqlite3.connect(f"file:{quote(str(ledger))}?{options}", uri=True, timeout=10)) as database:
            try:
                database.execute(f"PRAGMA locking_mode = {locking}")
                database.execute("BEGIN")
                [(application,)] = database.execute("PRAGMA application_id")
                if application != APPLICATION_ID:
                    break
                database.execute("SELECT max(round) FROM rounds").fetchall()
            except sqlite3.Error:
                continue
            yield database
            return
    yield None


def last_round(ledger: Path) -> int | None:
    """None if there is no readable ledger in our format."""
    with reading(ledger) as database:
        return database.execute("SELECT coalesce(max(round), 0) FROM rounds").fetchone()[0] if database else None


def traders(ledger: Path) -> dict[str, Any] | None:
    """The last round, the seconds since it was settled, and the last round in which each user gave a verdict."""
    with reading(ledger) as database:
        latest = database and database.execute("SELECT round, time FROM rounds ORDER BY round DESC LIMIT 1").fetchone()
        if not database:
            return None
        recent = "SELECT round, name, verdict FROM entries ORDER BY round DESC LIMIT ?"
        query = f"SELECT name, max(round) FROM ({recent}) WHERE verdict != 'silent' GROUP BY name"
        last_rounds = dict(database.execute(query, [RECENT_ENTRIES]))
    round, settled_at = latest or (0, 0.0)
    return {"round": round, "age": time.time() - settled_at, "last_rounds": last_rounds}


def rounds_after(ledger: Path, after: int) -> list[dict[str, Any]]:
    """The next settled rounds. They come from the ledger, since a relay may die before it prints one."""
    command = [f"./{PYTHON}", "-m", "relaymarket.testbed.print_rounds", str(ledger), str(after)]
    with closing(Process(command, env=node_environment(), stdin=DEVNULL, stderr=PIPE)) as reader:
        assert reader.stderr
        lines = reader.stdout.readlines(ROUNDS_SIZE)
        if not lines and reader.wait():
            raise Problem(reader.stderr.read().decode(errors="replace").strip())
    return [json.loads(line) for line in lines]
