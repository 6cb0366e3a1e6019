"""The orders that a host obeys. Each is one line of JSON, whose "do" names a function here."""

import fcntl
import json
import os
import sqlite3
import sys
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from relaymarket.testbed.agent import install, ledger, libraries, ports, processes, results, survey
from relaymarket.testbed.agent.folder import last_lines, ledgers, read_plan
from relaymarket.testbed.agent.replies import Problem, reply, wait_until

NOTHING_HERE: dict[str, Any] = {"run": None, "supervised": False, "nodes": [], "extent": {}, "last_rounds": {}}


def look(folder: Path, lines: int = 3) -> dict[str, Any]:
    if not folder.is_dir():
        return NOTHING_HERE
    plan = read_plan()
    nodes = processes.nodes()
    for node, planned in zip(nodes, plan["nodes"], strict=True):
        output = Path(planned["output"])
        has_printed = output.exists() and output.stat().st_size > 0
        node["quiet_for"] = time.time() - output.stat().st_mtime if has_printed else None
        node["log"] = last_lines(Path(planned["log"]), lines)
    return {
        "run": plan["run"],
        "supervised": processes.is_supervised(),
        "nodes": nodes,
        "extent": results.extent(),
        "last_rounds": {relay: ledger.last_round(path) or 0 for relay, path in ledgers().items()},
    }


def news(folder: Path, after: dict[str, int]) -> dict[str, Any]:
    """Waits a little for rounds. The state is read first, so a relay that had ended has no rounds beyond it."""

    def with_news() -> dict[str, Path]:
        asked = {relay: path for relay, path in ledgers().items() if relay in after}
        return {relay: path for relay, path in asked.items() if (ledger.last_round(path) or 0) > after[relay]}

    def relay_runs() -> bool:
        return any(node["role"] == "relay" and node["pid"] for node in processes.nodes())

    if not with_news():
        time.sleep(0.3)  # Quick rounds gather meanwhile, since reading them starts a process.
        wait_until(lambda: with_news() or not relay_runs(), 1.5, pause=0.2)
    state = look(folder)
    rounds = {relay: ledger.rounds_after(path, after[relay]) for relay, path in with_news().items()}
    return {"state": state, "rounds": rounds}


def stop(folder: Path) -> dict[str, Any]:
    if folder.is_dir():
        processes.stop()
        install.forget_secrets()
    return look(folder)


def start(folder: Path) -> dict[str, Any]:
    processes.start()
    return look(folder)


def _orders(folder: Path) -> dict[str, Callable[..., object]]:
    return {
        "survey": lambda: {**survey.survey(folder), "state": look(folder)},
        "listen": ports.listen,
        "call": ports.call,
        "stop_listening": ports.stop_listening,
        "free_port": ports.free_port,
        "missing_libraries": partial(libraries.missing_libraries, folder),
        "prepare": partial(install.prepare, folder),
        "receive": install.receive,
        "add_library": partial(libraries.add_library, folder),
        "install": partial(install.install, folder),
        "describe": survey.describe,
        "clock": time.time,
        "start": partial(start, folder),
        "look": partial(look, folder),
        "news": partial(news, folder),
        "traders": lambda: {relay: ledger.traders(path) for relay, path in ledgers().items()},
        "await_end": processes.await_end,
        "stop": partial(stop, folder),
        "send_results": results.send_results,
        "send_ledgers": results.send_ledgers,
        "remove": partial(install.remove, folder),
    }


NEED_THE_FOLDER = (
    "receive",
    "add_library",
    "install",
    "describe",
    "start",
    "news",
    "traders",
    "await_end",
    "send_results",
    "send_ledgers",
)
CHANGE_THE_FOLDER = ("prepare", "add_library", "install", "start", "stop", "remove")


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Waits for the last order of an interrupted controller, which may still be at work."""
    descriptor = os.open(folder, os.O_RDONLY)

    def is_ours() -> bool:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return not isinstance(error, BlockingIOError)  # NFS cannot lock a folder at all.
        return True

    try:
        if not wait_until(is_ours, 300):
            raise Problem(f"another command is still at work in {folder}.")
        yield
    finally:
        os.close(descriptor)


def _obey(folder: Path, do: str, **arguments: Any) -> object:
    order = _orders(folder)[do]
    if not folder.is_dir():
        if do in NEED_THE_FOLDER:
            raise Problem(f"{folder} is gone.")
        return order(**arguments)
    os.chdir(folder)
    if do not in CHANGE_THE_FOLDER:
        return order(**arguments)
    with _alone_in(folder):
        return order(**arguments)


def serve(folder_in_home: str) -> None:
    """Answers each order, until the controller closes the connection."""
    os.umask(0o077)
    folder = Path.home().resolve() / folder_in_home
    with suppress(BrokenPipeError):
        for line in sys.stdin.buffer:
            if not line.endswith(b"\n"):
                break
            try:
                answer = _obey(folder, **json.loads(line))
            except Problem as problem:
                reply(problem=str(problem))
            except (OSError, ValueError, sqlite3.Error, zipfile.BadZipFile) as error:
                reply(problem=f"{error}, in {folder}.")
            else:
                reply(answer=answer)
