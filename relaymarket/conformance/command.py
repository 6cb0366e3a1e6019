"""What `relaymarket conform` does, from its flags to its reports."""

import shlex
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from math import isfinite
from pathlib import Path
from random import SystemRandom
from time import monotonic

from protocol.errors import BadInput
from protocol.transport.address import to_connect
from relaymarket.cli.output import print_json
from relaymarket.conformance import runner
from relaymarket.conformance.cases.catalogue import Case, Plan, choose, patterns
from relaymarket.conformance.exchanges.catalogue import DEFAULT_SEED, Exchange, all_exchanges
from relaymarket.conformance.harness.host import RemoteMachine
from relaymarket.conformance.harness.node import NodeUnderTest, RunningRelay
from relaymarket.conformance.harness.trace import Trace
from relaymarket.conformance.reports.gaps import gaps
from relaymarket.conformance.reports.junit import junit
from relaymarket.conformance.reports.page import page
from relaymarket.conformance.reports.results import Result, summary
from relaymarket.conformance.reports.terminal import Terminal
from relaymarket.conformance.spec.keys import read_folder
from relaymarket.output_files import JUNIT, PAGE, TRACE, check_own_kind, writing_to

JOBS = 16
JOBS_ON_A_HOST = 4  # it may be a small board, and an sshd allows a connection ten sessions
MOST_CUT_DOWN = 3  # failures, since each may take a minute


@dataclass(frozen=True, kw_only=True)
class ConformFlags:
    """See relaymarket/cli/conform.py for what each one means."""

    role: str
    program: Sequence[str]
    connect: str | None = None
    keys: Path | None = None
    host: str | None
    ssh_config: Path | None = None
    only: Sequence[str]
    exclude: Sequence[str]
    list_: bool
    strict: bool
    with_keys: bool | None
    time_scale: float
    jobs: int | None
    fail_fast: bool
    soak: float | None
    seed: int | None
    json: bool
    junit: Path | None
    html: Path | None
    trace: Path | None


def conform(flags: ConformFlags) -> bool:
    """Runs the cases and writes the reports. Returns whether none failed or was inconclusive."""
    node = _node_under_test(flags)
    chosen = _chosen_cases(flags)
    plan = _plan(node, chosen, flags.with_keys)
    if flags.list_:
        _list_cases(plan, flags.json)
        return True
    _prepare_files(flags)

    began, terminal = monotonic(), Terminal(planned=plan)
    results: list[Result] = []
    with ExitStack() as stack:
        if flags.trace:
            node = replace(node, trace=Trace(stack.enter_context(flags.trace.open("w", encoding="utf-8"))))
        if flags.host is not None:
            node = replace(node, host=stack.enter_context(RemoteMachine(flags.host, flags.ssh_config)))
        for result in stack.enter_context(closing(_results(node, plan, flags, terminal.announce))):
            results.append(result)
            if flags.json:
                print_json(result.row())
            else:
                terminal.show(result)
    seconds, untested = monotonic() - began, gaps(flags.role, chosen, results)

    if flags.json:
        print(f"{summary(results)}.", *untested, sep="\n", file=sys.stderr)
    else:
        terminal.close(results, untested, seconds)
    if flags.junit:
        with writing_to(flags.junit):
            flags.junit.write_text(junit(node.role, results, untested, seconds), encoding="utf-8")
    if flags.html:
        tested = node.running.address if node.running else shlex.join(node.command)
        tested += f" on {flags.host}" if flags.host else ""
        with writing_to(flags.html):
            flags.html.write_text(page(node.role, tested, results, untested, seconds), encoding="utf-8")
    return all(result.outcome not in ("failed", "inconclusive") for result in results)


def _results(
    node: NodeUnderTest, plan: Plan, flags: ConformFlags, announce: Callable[[str], None]
) -> Generator[Result]:
    """The plan's, then the soak's. A failed exchange comes last, since it is cut down when the machine is quiet."""
    jobs = flags.jobs or (JOBS if not node.host else 1 if node.host.is_dropbear else JOBS_ON_A_HOST)
    options = runner.RunOptions(strict=flags.strict, jobs=jobs, fail_fast=flags.fail_fast)
    failed: list[Result] = []

    def passing_on(results: Generator[Result]) -> Iterator[Result]:
        with closing(results):
            for result in results:
                failed.extend([result] * (result.outcome == "failed"))
                if not _can_be_cut_down(result):
                    yield result

    yield from passing_on(runner.run(node, plan, options))
    if flags.soak and not any(flags.fail_fast or not result.started for result in failed):
        first_seed = SystemRandom().randrange(10**9) if flags.seed is None else flags.seed + 1
        announce(f"Soaking for {flags.soak:g} s, from the seed {first_seed}.")
        yield from passing_on(runner.soak(node, flags.soak, first_seed, flags.with_keys, options))

    cut_rules: set[str] = set()
    for result in filter(_can_be_cut_down, failed):
        if result.broken not in cut_rules and len(cut_rules) < MOST_CUT_DOWN:
            cut_rules.add(result.broken)
            announce(f"Cutting down {result.case.id}, which breaks {result.broken}.")
            result = runner.cut_down(node, result)
        yield result


def _can_be_cut_down(result: Result) -> bool:
    return result.outcome == "failed" and result.started and isinstance(result.case, Exchange)


def _node_under_test(flags: ConformFlags) -> NodeUnderTest:
    role, time_scale = flags.role, flags.time_scale
    if not 0.1 <= time_scale <= 20:
        raise BadInput(f"--time-scale is {time_scale:g}. Give a factor from 0.1 to 20, such as 5 for a slow board.")
    if flags.soak is not None and not (isfinite(flags.soak) and 0 <= flags.soak <= 1e7):
        raise BadInput(f"--soak is {flags.soak:g}. Give a number of seconds, such as 600.")
    if flags.ssh_config and flags.host is None:
        raise BadInput("--ssh-config goes with --host, which names the machine to run the program on.")
    if flags.connect is None:
        if flags.keys:
            raise BadInput("--keys goes with --connect. For a program that it starts, the kit makes its own keys.")
        ours = ("relaymarket", role) if flags.host else (sys.executable, "-m", f"{role}_node")
        return NodeUnderTest(role, tuple(flags.program) or ours, time_scale=time_scale)
    for other, is_given in ("a command", flags.program), ("--host", flags.host), ("--soak", flags.soak):
        if is_given:
            raise BadInput(f"--connect is for a relay that is already running. Give that or {other}, not both.")
    address = to_connect(flags.connect)
    running = RunningRelay(str(address.resolved() or address), *(read_folder(flags.keys) if flags.keys else ()))
    return NodeUnderTest(role, running=running, time_scale=time_scale)


def _chosen_cases(flags: ConformFlags) -> list[Case]:
    """A long exchange of the soak is chosen only by its whole id."""
    exchanges = all_exchanges(flags.role, DEFAULT_SEED if flags.seed is None else flags.seed)
    named = patterns(flags.only)
    usual = [exchange for exchange in exchanges if not exchange.soak_only or exchange.id in named]
    return choose(flags.role, flags.only, flags.exclude, more=usual)


def _plan(node: NodeUnderTest, cases: Sequence[Case], with_keys: bool | None) -> Plan:
    """Each case, without keys and with them, as far as it and the node allow."""
    if node.running:
        asked, with_keys = with_keys, node.running.keys is not None
        if asked not in (None, with_keys):
            raise BadInput("a running relay is tested with keys if --keys is given, and otherwise without.")
    plan = [(case, keys) for case in cases for keys in case.modes(with_keys)]
    if not plan:
        raise BadInput("no case is left to run. --list shows them all; those of section 10 need keys.")
    return plan


def _list_cases(plan: Plan, json: bool) -> None:
    cases = dict.fromkeys(case for case, _ in plan)
    if json:
        for case in cases:
            print_json(case.row())
    else:
        Terminal(planned=plan).list_cases(cases)


def _prepare_files(flags: ConformFlags) -> None:
    """Fails now if a file cannot be written, and not after the run."""
    files = [("--junit", flags.junit, JUNIT), ("--html", flags.html, PAGE), ("--trace", flags.trace, TRACE)]
    flag_of: dict[Path, str] = {}
    for flag, path, kind in files:
        if path is None:
            continue
        check_own_kind(path, kind, flag)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.open("a").close()
        if path.is_file() and (other := flag_of.setdefault(path.resolve(), flag)) != flag:
            raise BadInput(f"{other} and {flag} both name {path}. Give each its own file.")
