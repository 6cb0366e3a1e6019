"""The orders that a host obeys."""

import fcntl
import os
import sqlite3
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from relaymarket.testbed.agent.folder import Problem, last_lines, read_plan
from relaymarket.testbed.agent.install import forget_secrets, install, prepare, remove
from relaymarket.testbed.agent.processes import is_supervised, nodes, start, stop, wait_until
from relaymarket.testbed.agent.results import extent, last_round, pack, rounds_after
from relaymarket.testbed.agent.survey import call, facts, listen, port_fault

NOTHING_HERE: dict[str, Any] = {"run": None, "supervised": False, "nodes": [], "extent": {}}


def look(lines: int = 3) -> dict[str, Any]:
    plan = read_plan()
    logs = [last_lines(Path(node["log"]), lines) for node in plan["nodes"]]
    found = [{**node, "log": log} for node, log in zip(nodes(), logs, strict=True)]
    return {"run": plan["run"], "supervised": is_supervised(), "nodes": found, "extent": extent()}


def _is_busy() -> bool:
    return any(node["state"] in ("running", "starting") for node in nodes())


def _stop(grace: float = 0) -> None:
    """Stops the nodes, after giving them some seconds to end by themselves."""
    wait_until(lambda: not _is_busy(), grace, pause=0.2)
    stop()
    forget_secrets()


def _await_first_round(seconds: float) -> None:
    wait_until(last_round, seconds, pause=0.2)


def _news(after: int) -> dict[str, Any]:
    """Waits a little for rounds. The state is read first, so a relay that had ended has none beyond it."""
    if last_round() <= after and _is_busy():
        time.sleep(0.5)  # lets quick rounds gather, since reading them starts a process
        wait_until(lambda: last_round() > after or nodes()[0]["state"] != "running", 2, pause=0.1)
    state = look()
    return {"state": state, "rounds": rounds_after(after) if last_round() > after else []}


# An order that returns nothing is answered with the host's state.
CHANGES: dict[str, Callable[..., Any]] = {"install": install, "start": start, "stop": _stop, "pack": pack}
QUESTIONS: dict[str, Callable[..., Any]] = {"look": look, "await_first_round": _await_first_round, "news": _news}


def _carry_out(folder: Path, do: str, arguments: dict[str, Any]) -> object:
    if do == "listen":
        return listen(**arguments)
    if do == "call":
        call(**arguments)
        return 0
    if exists := folder.is_dir():
        os.chdir(folder)
        if do not in (*QUESTIONS, "survey"):  # the last order of an interrupted controller may still be at work
            with suppress(OSError):  # NFS cannot lock a folder, and a full disk has no room for a file to lock
                fcntl.flock(os.open(".", os.O_RDONLY), fcntl.LOCK_EX)
    if do == "survey":
        fault = port_fault(*arguments["bind"]) if arguments["bind"] else None
        return {**facts(folder), "port_fault": fault, "state": look() if exists else NOTHING_HERE}
    if do in ("prepare", "remove"):
        if exists:
            stop()
        if do == "remove" or not arguments["keep"]:
            remove(folder)
        if do == "prepare":
            prepare(folder)
        return NOTHING_HERE
    if exists:
        return {**CHANGES, **QUESTIONS}[do](**arguments) or look()
    if do in ("look", "stop"):
        return NOTHING_HERE
    raise Problem(f"{folder} is gone.")


def obey(folder: str, do: str, **arguments: Any) -> dict[str, Any]:
    os.umask(0o077)
    home = Path.home().resolve()
    reached_as = os.path.relpath(home / folder)
    try:
        return {"folder": reached_as, "answer": _carry_out(home / folder, do, arguments)}
    except Problem as problem:
        return {"folder": reached_as, "problem": str(problem), "unreachable": do == "call"}
    except (OSError, sqlite3.Error) as error:
        return {"folder": reached_as, "problem": f"{error}, in {home / folder}."}
