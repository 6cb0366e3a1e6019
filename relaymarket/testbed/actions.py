"""What each subcommand of `relaymarket testbed` does and prints."""

import logging
import shlex
import signal
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from protocol.errors import BadInput, Unreachable
from protocol.program.exit import CHECK_FAILED
from protocol.program.output import print_json
from protocol.text import plain
from relaymarket.runs.folder import RunFolder
from relaymarket.runs.round_table import print_round
from relaymarket.testbed import collect as collecting
from relaymarket.testbed.agent.folder import LEDGER
from relaymarket.testbed.answers import HostState
from relaymarket.testbed.deployment import Access, Deployment, Pace, sole_controller
from relaymarket.testbed.follow import follow
from relaymarket.testbed.hosts import Hosts, Problems
from relaymarket.testbed.up import up as bring_up

log = logging.getLogger(__name__)

USERS_GRACE = 8.0  # seconds for the users to take the last settlement and end by themselves
NO_ANSWER = "these hosts did not answer:"


def _take_hangup_as_interrupt() -> None:
    """So that a terminal which closes halfway through `up` leaves nothing running. Under nohup it stays ignored."""
    if signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.default_int_handler)


def run(file: Path, access: Access, pace: Pace, out: Path | None, as_json: bool) -> int:
    """Returns the exit status."""
    rejected = False

    def show(row: dict[str, Any]) -> None:
        nonlocal rejected
        rejected |= any(user["verdict"] == "rejected" for user in row["users"])
        (print_json if as_json else print_round)(row)

    _take_hangup_as_interrupt()
    with bring_up(file, access, pace, out, endless=False) as (deployment, hosts, _):
        try:
            state = follow(deployment, hosts, show)
        except BaseException:
            log.warning("the run goes on. `testbed run` joins it again, and `testbed down --out DIR` ends it")
            raise
        if not deployment.is_over(state):
            relay = state.nodes[0]
            raise Unreachable(
                f"{deployment.relay_host}: the relay has {relay.state} after round {state.last_round}. "
                f"{relay.last_words}\n`testbed run` carries on from there, and `testbed down --out DIR` ends the run."
            )
        with sole_controller(file):
            states = collecting.stop(deployment, hosts, grace=USERS_GRACE)
            folder = collecting.collect(deployment, hosts, out, states)
            collecting.remove(deployment, hosts, states)
    log.info("the run is in %s", folder.path)
    return CHECK_FAILED if rejected else 0


def up(file: Path, access: Access, pace: Pace, out: Path | None, as_json: bool) -> None:
    _take_hangup_as_interrupt()
    with bring_up(file, access, pace, out, endless=True) as (deployment, _, states):
        _print_nodes(deployment, states, as_json)


def _look(deployment: Deployment, hosts: Hosts, problems: Problems, lines: int = 3) -> dict[str, HostState]:
    return hosts.ask({host: {"do": "look", "lines": lines} for host in deployment.hosts}, HostState, problems)


def status(file: Path, access: Access, as_json: bool) -> None:
    deployment, problems = Deployment.find(file, access), Problems()
    with deployment.connect() as hosts:
        states = _look(deployment, hosts, problems)
    _print_nodes(deployment, states, as_json)
    problems.check(NO_ANSWER)


def _print_nodes(deployment: Deployment, states: dict[str, HostState], as_json: bool) -> None:
    rows = [
        {
            "host": host,
            "role": "relay" if node.name is None else "user",
            "name": node.name or "relay",
            "state": node.state,
            "pid": node.pid,
            "restarts": node.restarts,
            "folder": f"~/{deployment.folder_on(host)}",
            **({"round": state.last_round} if node.name is None else {}),
        }
        for host, state in states.items()
        for node in state.nodes
    ]
    for host in (host for host, state in states.items() if not state.nodes):
        log.info("%s: nothing is deployed", host)
    if as_json:
        for row in rows:
            print_json(row)
    elif rows:
        from rich.console import Console
        from rich.table import Table

        columns = ["host", "name", "state", "pid", "restarts", "round"]
        table = Table(*columns, box=None, pad_edge=False)
        for row in rows:
            table.add_row(*("" if row.get(column) is None else plain(str(row[column])) for column in columns))
        Console(markup=False, emoji=False, highlight=False).print(table)
        if deployment.feed and (rows[0]["role"], rows[0]["state"]) == ("relay", "running"):
            watch = ["watch", deployment.feed, "--keys", str(deployment.keys), "--name", deployment.observer]
            print(f"\nTo watch: relaymarket {plain(shlex.join(watch))}")


def logs(file: Path, access: Access, lines: int, names: Sequence[str], as_json: bool) -> None:
    deployment, problems = Deployment.find(file, access), Problems()
    with deployment.connect() as hosts:
        states = _look(deployment, hosts, problems, lines)
    nodes = [(host, node.name or "relay", node.log) for host, state in states.items() for node in state.nodes]
    for host, name, its_log in nodes:
        for line in its_log if name in names or not names else []:
            if as_json:
                print_json({"host": host, "name": name, "line": line})
            else:
                print(plain(f"{name} on {host} | {line}"))
    problems.check(NO_ANSWER)
    if not nodes:
        raise BadInput(f"no host holds a run of {file}. A collected run's logs are in its folder, under logs/.")
    if unknown := set(names) - {name for _, name, _ in nodes}:
        raise BadInput(f"no node is named {min(unknown)!r}. `testbed status` lists them.")


def collect(file: Path, access: Access, out: Path | None, as_json: bool) -> None:
    problems = Problems()
    with sole_controller(file):
        deployment = Deployment.find(file, access)
        with deployment.connect() as hosts:
            if states := _look(deployment, hosts, problems):
                _print_collected(deployment, collecting.collect(deployment, hosts, out, states), as_json)
    problems.check("nothing was collected from these hosts:")


def _print_collected(deployment: Deployment, folder: RunFolder, as_json: bool) -> None:
    rounds = deployment.collected.get(deployment.relay_host, {}).get(str(LEDGER), 0)
    if as_json:
        print_json({"out": str(folder.path), "rounds": rounds})
    else:
        print(plain(f"{folder.path} has the run up to round {rounds}."))


def down(file: Path, access: Access, out: Path | None, without: Sequence[str], as_json: bool) -> None:
    with sole_controller(file):
        deployment = Deployment.find(file, access)
        if unknown := set(without) - set(deployment.hosts):
            raise BadInput(f"--without {min(unknown)}: the hosts are {', '.join(deployment.hosts)}.")
        if out and deployment.run:
            collecting.check_out(deployment, out)
        with deployment.connect() as hosts:
            states = collecting.stop(deployment, hosts, without)
            if out and any(state.run for state in states.values()):
                log.info("the run is in %s", collecting.collect(deployment, hosts, out, states).path)
            removed = collecting.remove(deployment, hosts, states)
    for host in states:
        if as_json:
            print_json({"host": host, "removed": removed})
        else:
            left = "stopped and cleared" if removed else f"stopped; ~/{deployment.folder_on(host)} is kept"
            print(f"{host}: {left if states[host].run else 'nothing was deployed'}")
