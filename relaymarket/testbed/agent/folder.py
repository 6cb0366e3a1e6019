"""A deployment's folder on a host. The working directory is that folder, once it exists."""

import json
import os
from pathlib import Path
from typing import Any

PLAN = Path("plan.json")  # It is written last, so it is there only when all the rest is.
AS_SENT = Path("as-sent.json")  # The `stamp` of each channel file and program file, as it was installed.
PYTHON = Path("python")  # A link to the host's interpreter, whose own path supervisord might not be able to read.
LIBRARY = Path("lib")  # Links to the libraries, which all deployments share.
BIN = Path("bin")
LEDGER = Path("ledger.sqlite")
RELAYS = Path("relays")  # Several relays each have a folder here, with a ledger and receipts.
INCOMING = Path("incoming")
CHANNELS = Path("channels")
PROGRAMS = Path("programs")
LOGS = Path("logs")
RECEIPTS = Path("receipts")
KEYS = Path("keys")
LOCKS = Path("locks")
NOTES = Path("notes")  # What each node's launcher has to tell.


def node_environment() -> dict[str, str]:
    """The variables under which a program finds our libraries and our commands before any others."""
    environment = {**os.environ, "PYTHONUTF8": "1"}
    for variable, folder in ("PYTHONPATH", LIBRARY), ("PATH", BIN):
        environment[variable] = os.pathsep.join(filter(None, [str(folder.absolute()), os.environ.get(variable)]))
    return environment


def read_plan() -> dict[str, Any]:
    plan: dict[str, Any] = json.loads(PLAN.read_bytes()) if PLAN.exists() else {"run": None, "nodes": []}
    for node in plan["nodes"]:
        node.setdefault("role", "relay" if node["name"] is None else "user")  # A plan of format 1 states no roles.
    return plan


def ledgers() -> dict[str, Path]:
    """The ledger of each relay on this host, by the relay's name, which is empty unless the run has several."""
    return {node["name"]: Path(node["ledger"]) for node in read_plan()["nodes"] if "ledger" in node} or {"": LEDGER}


def read_notes(number: int) -> dict[str, Any]:
    try:
        return dict(json.loads((NOTES / str(number)).read_bytes()))
    except (OSError, ValueError):
        return {}


def write_whole(path: Path, content: bytes) -> None:
    """Neither a reader nor a power cut finds the file half written."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{os.getpid()}.draft")
    with draft.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def stamp(path: Path) -> int:
    """A number that changes whenever the file does."""
    status = path.stat()
    return status.st_mtime_ns + status.st_size


def last_lines(path: Path, count: int) -> list[str]:
    """The end of a log, from its last megabyte."""
    if not os.access(path, os.R_OK) or not count:
        return []
    with path.open("rb") as log:
        log.seek(max(0, path.stat().st_size - 2**20))
        return [line.decode(errors="replace") for line in log.read().splitlines()[-count:]]
