"""What `relaymarket conform` does, from its flags to its reports."""

import shlex
import sys
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

from protocol.errors import BadInput
from protocol.program.output import print_json
from protocol.transport.address import to_connect
from relaymarket.conformance import runner
from relaymarket.conformance.cases.catalogue import Plan, choose
from relaymarket.conformance.harness.node import NodeUnderTest, RunningRelay
from relaymarket.conformance.reports.junit import junit
from relaymarket.conformance.reports.page import page
from relaymarket.conformance.reports.results import Result
from relaymarket.conformance.reports.terminal import Terminal
from relaymarket.conformance.spec.keys import read_folder


@dataclass(frozen=True)
class Reports:
    json: bool
    junit: Path | None
    html: Path | None


def node_under_test(
    role: str, command: Sequence[str], connect: str | None, keys: Path | None, time_scale: float
) -> NodeUnderTest:
    if not 0.1 <= time_scale <= 20:
        raise BadInput(f"--time-scale is {time_scale:g}. Give a factor from 0.1 to 20, such as 5 for a slow board.")
    if connect is None:
        if keys:
            raise BadInput("--keys goes with --connect. For a program that it starts, the kit makes its own keys.")
        return NodeUnderTest(role, tuple(command) or (sys.executable, "-m", f"{role}_node"), time_scale=time_scale)
    if command:
        raise BadInput("--connect is for a relay that is already running. Give that or a command, not both.")
    address = to_connect(connect)
    running = RunningRelay(str(address.resolved() or address), *(read_folder(keys) if keys else ()))
    return NodeUnderTest(role, running=running, time_scale=time_scale)


def plan_of(node: NodeUnderTest, only: Sequence[str], exclude: Sequence[str], with_keys: bool | None) -> Plan:
    """Each case, without keys and with them, as far as it and the node allow."""
    if node.running:
        asked, with_keys = with_keys, node.running.keys is not None
        if asked not in (None, with_keys):
            raise BadInput("a running relay is tested with keys if --keys is given, and otherwise without.")
    cases = choose(node.role, only, exclude)
    plan = [(case, keys) for case in cases for keys in case.modes(with_keys)]
    if not plan:
        raise BadInput("no case is left to run. --list shows them all; those of section 10 need keys.")
    return plan


def list_cases(plan: Plan, json: bool) -> None:
    cases = dict.fromkeys(case for case, _ in plan)
    if json:
        for case in cases:
            print_json(case.row())
    else:
        Terminal().list_cases(cases)


def conform(node: NodeUnderTest, plan: Plan, strict: bool, jobs: int, reports: Reports) -> bool:
    """Runs the plan and writes the reports. Returns whether no case failed."""
    for path in filter(None, (reports.junit, reports.html)):
        if path.is_dir():
            raise BadInput(f"{path} is a folder. Name a file for the report.")
        path.parent.mkdir(parents=True, exist_ok=True)
    began, terminal = monotonic(), Terminal()
    results: list[Result] = []
    with closing(runner.run(node, plan, strict, jobs)) as coming:
        for result in coming:
            results.append(result)
            if reports.json:
                print_json(result.row())
            elif len(results) == len(plan) or plan[len(results)][0] is not result.case:
                terminal.show([same for same in results if same.case is result.case])
    seconds = monotonic() - began
    if not reports.json:
        terminal.close(results, seconds)
    if reports.junit:
        reports.junit.write_text(junit(node.role, results, seconds), encoding="utf-8")
    if reports.html:
        tested = node.running.address if node.running else shlex.join(node.command)
        reports.html.write_text(page(node.role, tested, results, seconds), encoding="utf-8")
    return all(result.outcome != "failed" for result in results)
