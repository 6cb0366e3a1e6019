"""What each subcommand of `relaymarket testbed` does and prints. Those that return a number return the exit status."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from protocol.errors import BadInput
from protocol.text import plain
from relay_node.ledger.reader import LedgerReader
from relaymarket.cli.exit import CHECK_FAILED
from relaymarket.cli.output import print_json, print_text
from relaymarket.results.relay_folders import relay_folder
from relaymarket.results.round_table import print_round
from relaymarket.results.rows import RoundRow
from relaymarket.testbed.agent.folder import LEDGER
from relaymarket.testbed.collect import check_out
from relaymarket.testbed.collect import collect as collect_results
from relaymarket.testbed.deployment import Access, Deployment, sole_controller
from relaymarket.testbed.down import check_all_came_home, remove, stop_nodes
from relaymarket.testbed.experiment import Request
from relaymarket.testbed.hosts import Host, Problems
from relaymarket.testbed.run import run as run_once
from relaymarket.testbed.series import run_series
from relaymarket.testbed.status import show_logs, show_status
from relaymarket.testbed.up import up as bring_up

log = logging.getLogger(__name__)


def run(request: Request, varied: Sequence[str], as_json: bool) -> int:
    def show(row: RoundRow, point: dict[str, Any] | None = None) -> None:
        if as_json:
            print_json(row.as_json() | {"vary": point} if point else row.as_json())
        else:
            print_round(row)

    return run_series(request, varied, show) if varied else run_once(request, show)


def up(request: Request, as_json: bool) -> None:
    with bring_up(request, endless=True) as (deployment, hosts):
        show_status(deployment, hosts, as_json)
        problems = Problems()
        for host, state in hosts.each(deployment.present, Host.look, problems).items():
            for node in state.nodes:
                if node.state == "failed":
                    problems.add(host, f"{node} has failed. {node.last_words}")
    problems.check("the market has begun, and is left running, but:")


def status(file: Path, access: Access, check: bool, as_json: bool) -> int:
    deployment = Deployment.find(file, access)
    with deployment.connect() as hosts:
        not_trading = show_status(deployment, hosts, as_json)
    if check and not_trading:
        log.warning("not trading: %s", ", ".join(not_trading))
        return CHECK_FAILED
    return 0


def logs(file: Path, access: Access, lines: int, names: Sequence[str], as_json: bool) -> None:
    deployment = Deployment.find(file, access)
    with deployment.connect() as hosts:
        show_logs(deployment, hosts, lines, names, as_json)


def collect(file: Path, access: Access, out: Path | None, as_json: bool) -> None:
    problems = Problems()
    with sole_controller(file):
        deployment = Deployment.find(file, access)
        with deployment.connect() as hosts:
            states = hosts.each(deployment.present, Host.look, problems)
            out = collect_results(deployment, hosts, out, states, problems)
    rounds = max(_rounds_in(relay_folder(out, relay)) for relay in deployment.relays or [""])
    if as_json:
        print_json({"out": str(out), "rounds": rounds})
    else:
        print_text(plain(f"{out} has the run up to round {rounds}."))
    again = f"When they are back, run: {deployment.command('collect', '--out', out)}"
    problems.check("nothing was collected from these hosts:", again)


def _rounds_in(out: Path) -> int:
    try:
        with LedgerReader(out / LEDGER) as ledger:
            return ledger.last_number()
    except BadInput:  # The relay's host was not reached, or a lab's own relay keeps another format.
        return 0


def down(file: Path, access: Access, out: Path | None, purge: bool, discard: bool, as_json: bool) -> None:
    problems = Problems()
    with sole_controller(file):
        deployment = Deployment.find(file, access)
        if out and deployment.run:
            check_out(deployment, out)
        with deployment.connect(access.without) as hosts:
            states = stop_nodes(deployment, hosts, deployment.present, problems)
            if out and any(state.run for state in states.values()):
                log.info("the run is in %s", collect_results(deployment, hosts, out, states, problems))
            check_all_came_home(deployment, problems, out)
            removed = remove(deployment, hosts, states, purge, discard)
    for host, state in states.items():
        if as_json:
            print_json({"host": host, "removed": removed})
        else:
            left = "stopped and cleared" if removed else f"stopped; ~/{deployment.folder_on(host)} is kept"
            purged = "; the libraries that no deployment uses are removed" if purge and removed else ""
            print_text(f"{host}: {left if state.run else 'nothing was deployed'}{purged}")
