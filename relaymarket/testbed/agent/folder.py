"""A deployment's folder on a host. The working directory is that folder, once it exists."""

import json
from pathlib import Path
from typing import Any

PLAN = Path("plan.json")  # written last, so it is there only when all the rest is
BUNDLE = Path("bundle.zip")
PYTHON = Path("python")  # a link to the host's interpreter, whose own path may hold anything
LIBRARY = Path("lib")
LEDGER = Path("ledger.sqlite")
LOGS, RECEIPTS, KEYS, LOCKS, PARTS = map(Path, ("logs", "receipts", "keys", "locks", "parts"))
NODE_ENVIRONMENT = {"PYTHONPATH": str(LIBRARY), "PYTHONNOUSERSITE": "1", "PYTHONUTF8": "1"}


class Problem(Exception):
    """Something about this host that its owner must put right."""


def read_plan() -> dict[str, Any]:
    plan: dict[str, Any] = json.loads(PLAN.read_bytes()) if PLAN.exists() else {"run": None, "nodes": []}
    return plan


def last_lines(path: Path, count: int) -> list[str]:
    """The end of a log, from its last megabyte."""
    if not path.exists() or not count:
        return []
    with path.open("rb") as log:
        log.seek(max(0, path.stat().st_size - 2**20))
        return [line.decode(errors="replace") for line in log.read().splitlines()[-count:]]
