"""`testbed status` and `testbed logs`: what each node is doing, and whether it takes part in the rounds."""

import logging
import shlex
from collections.abc import Sequence
from typing import Any

from rich.console import Console
from rich.table import Table

from protocol.errors import BadInput
from protocol.node import Node
from protocol.text import plain
from relay_node.settings import Settings
from relaymarket.cli.output import print_json, print_text, results
from relaymarket.testbed.answers import HostState, NodeState, Traders
from relaymarket.testbed.deployment import Deployment
from relaymarket.testbed.hosts import Host, Hosts, Problems

log = logging.getLogger(__name__)

NO_ANSWER = "these hosts did not answer:"
SLACK = 5.0  # The seconds that a round may be overdue before the market counts as standing still.

Row = dict[str, Any]


def show_status(deployment: Deployment, hosts: Hosts, as_json: bool) -> list[str]:
    """Prints a row for each node, and returns the names of those that are not trading."""
    problems = Problems()
    states = hosts.each(deployment.present, Host.look, problems)
    relay_hosts = [host for host, state in states.items() if state.relays]
    answers = hosts.each(relay_hosts, lambda host: host.ask(dict[str, Traders | None], "traders"), problems)
    traders = {relay: found for answer in answers.values() for relay, found in answer.items() if found}
    rows = _rows(deployment, states, traders)
    for host in (host for host, state in states.items() if not state.nodes):
        log.info("%s: nothing is deployed", host)
    if as_json:
        for row in rows:
            print_json(row)
    elif rows:
        _print_table(deployment, rows)
    problems.check(NO_ANSWER)
    return [row["name"] for row in rows if row["trading"] is False] if rows else ["any node"]


def _rows(deployment: Deployment, states: dict[str, HostState], traders: dict[str, Traders]) -> list[Row]:
    pace = deployment.pace
    interval = Settings.interval if pace.interval is None else pace.interval
    longest_round = interval + 3 * (pace.deadline or deployment.default_deadline) + SLACK
    running = [seen.name or "" for state in states.values() for seen in state.relays if seen.pid]
    lively = {relay: traders[relay] for relay in running if relay in traders and traders[relay].age < longest_round}
    name_of = {Node.relay(relay): relay for relay in deployment.relays or [""]}

    def last_round_of(user: str) -> int | None:
        return max((each.last_rounds[user] for each in traders.values() if user in each.last_rounds), default=None)

    def is_trading(node: Node, seen: NodeState | None) -> bool | None:
        """None where nothing shows it, since the relay keeps no ledger that we can read."""
        is_user = node.role == "user"
        if seen and seen.state != "running":
            return False
        if traders and is_user:
            return any(each.last_rounds.get(node.name) == each.round for each in lively.values())
        if traders:
            return name_of.get(node, "") in lively
        if deployment.relay == "ours":
            return False
        return seen.quiet_for < longest_round if is_user and seen and seen.quiet_for is not None else None

    def row(host: str | None, node: Node, state: str, seen: NodeState | None) -> Row:
        return {
            "host": host,
            "role": node.role,
            "name": node.name,
            "state": state,
            "pid": seen and seen.pid,
            "restarts": seen.restarts if seen else 0,
            "folder": host and f"~/{deployment.folder_on(host)}",
            **(
                {"round": states[host].last_round(name_of[node]) if host in states else None} if node in name_of else {}
            ),
            **({"last_round": last_round_of(node.name)} if node.role == "user" else {}),
            "trading": is_trading(node, seen),
            **({"trouble": seen.trouble} if seen and seen.trouble else {}),
        }

    def state_unseen(host: str | None) -> str:
        if host is None:
            return "external"
        return "left out" if host in deployment.without else "stopped" if host in states else "unreachable"

    rows = [row(host, seen.node, seen.state, seen) for host, state in states.items() for seen in state.nodes]
    if deployment.run:
        seen_relays = {seen["name"] for seen in rows if seen["role"] == "relay"}
        for node, relay in name_of.items():
            if node.name not in seen_relays:
                its_host = deployment.relay_hosts.get(relay)
                rows.insert(0, row(its_host, node, state_unseen(its_host), None))
        seen_users = {seen["name"] for seen in rows if seen["role"] == "user"}
        for name, host in deployment.users.items():
            if name not in seen_users:
                rows.append(row(host, Node.user(name), state_unseen(host), None))
    return rows


def _print_table(deployment: Deployment, rows: list[Row]) -> None:
    table = Table("host", "name", "state", "pid", "restarts", "trading", "last round", box=None, pad_edge=False)
    for row in rows:
        trading = {True: "yes", False: "no", None: "unknown"}[row["trading"]]
        cells = [row["host"], row["name"], row["state"], row["pid"], row["restarts"], trading]
        cells.append(row.get("round", row.get("last_round")))
        table.add_row(*("" if cell is None else plain(str(cell)) for cell in cells))
    Console(file=results(), markup=False, emoji=False, highlight=False).print(table)
    notes = [f"{row['name']}: {row['trouble']}" for row in rows if "trouble" in row]
    notes += deployment.instructions
    running = [row["name"] for row in rows if (row["role"], row["state"]) == ("relay", "running")]
    for relay, feed in deployment.feeds.items():
        if Node.relay(relay).name in running:
            watch = ["watch", feed, "--keys", str(deployment.keys_of(relay)), "--name", deployment.observer]
            notes.append(f"{f'To watch {relay}' if relay else 'To watch'}: relaymarket {shlex.join(watch)}")
    for note in notes:
        print_text(f"\n{plain(note)}")


def show_logs(deployment: Deployment, hosts: Hosts, lines: int, names: Sequence[str], as_json: bool) -> None:
    problems = Problems()
    states = hosts.each(deployment.present, lambda host: host.look(lines), problems)
    nodes = [(host, node) for host, state in states.items() for node in state.nodes]
    for host, seen in nodes:
        for line in seen.log if seen.node.name in names or not names else []:
            if as_json:
                print_json({"host": host, "name": seen.node.name, "line": line})
            else:
                print_text(plain(f"{seen.node.name} on {host} | {line}"))
    problems.check(NO_ANSWER)
    if not nodes:
        raise BadInput(f"no host holds a run of {deployment.file}. A collected run's logs are in its folder, in logs/.")
    if unknown := set(names) - {seen.node.name for _, seen in nodes}:
        raise BadInput(f"no node is named {min(unknown)!r}. `testbed status` lists them.")
