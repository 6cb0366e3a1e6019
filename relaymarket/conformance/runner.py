"""Runs cases side by side, each against a program of its own."""

import signal
import sys
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from itertools import count
from time import monotonic

from protocol.errors import Unreachable
from protocol.transport.socket_limits import raise_descriptor_limit
from relaymarket.conformance.cases.catalogue import Case, Plan, rules_of
from relaymarket.conformance.exchanges.catalogue import Exchange, all_exchanges
from relaymarket.conformance.exchanges.script import Script
from relaymarket.conformance.exchanges.shrinking import shrink
from relaymarket.conformance.harness.base import Failure, Harness, Interrupted, NoStart, NotOffered, Skip
from relaymarket.conformance.harness.node import NodeUnderTest, RunningRelay
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.harness.user import UserHarness
from relaymarket.conformance.reports.results import Result

STRETCH = 4.0  # of deadlines and ping intervals, at each further attempt
SHRINKING_TIME = 60.0  # seconds, before --time-scale
SOAK_JOBS = 3  # fresh exchanges at a time; more would take the processor from the longest run

# No delay can make a node seem to break these, so one failure is enough.
TIMELESS_RULES = {
    *("R-well-formed", "R-clearing", "R-price", "R-ksbs", "R-budget", "R-payment", "R-same-price", "R-private"),
    *("R-sign", "U-well-formed", "U-salt", "U-sign", "U-one-report", "U-one-verdict", "U-secret-hash", "U-reveal"),
}


@dataclass(frozen=True)
class RunOptions:
    strict: bool = False
    jobs: int = 16
    fail_fast: bool = False


def judge(node: NodeUnderTest, case: Case, keys: bool, strict: bool = False) -> Result:
    """A failure that a busy machine could have caused counts only if it comes again with longer timers.

    There is a third attempt if the kit saw for itself that the machine was busy during the second. If the kit was
    late even then, the case is inconclusive.
    """
    began = monotonic()
    result, kit = _attempt(node, case, keys, stretch=1.0)
    if _may_be_due_to_load(result, kit):
        result, kit = _attempt(node, case, keys, STRETCH)
        was_busy = kit.lateness.reason or kit.longest_stall > 0.15 * node.time_scale
        if _may_be_due_to_load(result, kit) and was_busy:
            result, kit = _attempt(node, case, keys, STRETCH**2)
    if _may_be_due_to_load(result, kit) and kit.lateness.reason:
        result = Result(case, keys, "inconclusive", reason=kit.lateness.reason)
    if result.outcome == "failed" and result.started and not strict:
        is_own_rule = result.broken == case.rule or isinstance(case, Exchange)
        if is_own_rule and rules_of(node.role)[result.broken].level == "SHOULD":
            result.outcome = "warned"
    result.seconds = monotonic() - began
    return result


def _may_be_due_to_load(result: Result, kit: Harness) -> bool:
    was_tight = kit.timing_mattered or bool(kit.lateness.reason)
    return result.outcome == "failed" and result.started and was_tight and result.broken not in TIMELESS_RULES


def run(node: NodeUnderTest, plan: Plan, options: RunOptions) -> Generator[Result]:
    """The results in the order of the plan. Closing the generator stops every program."""
    if node.running:
        _meet(node, node.running)
    with _workers(node, 1 if node.running else options.jobs) as pool:
        # Those that mostly wait start first, so that they wait while the others work.
        order = sorted(plan, key=lambda run: -run[0].idle if isinstance(run[0], Exchange) and options.jobs > 8 else 0)
        started = {run: pool.submit(judge, node, *run, options.strict) for run in order}
        coming = [started[run] for run in plan]
        while coming:
            unfinished = [future for future in coming if not future.done()]
            if coming[0] in unfinished:
                wait(unfinished, return_when=FIRST_COMPLETED)
            done = [future.result() for future in coming if future.done()]
            if options.fail_fast and any(result.outcome == "failed" for result in done):
                first = next(result for result in done if result.outcome == "failed")
                yield from (result for result in done if result is first or result.outcome != "failed")
                return
            while coming and coming[0].done():
                yield coming.pop(0).result()


def soak(
    node: NodeUnderTest, seconds: float, first_seed: int, with_keys: bool | None, options: RunOptions
) -> Generator[Result]:
    """Exchanges from one seed after another, beside the longest run and the longest idles that there is time for."""
    stop_at = monotonic() + seconds
    long_ones = [exchange for exchange in all_exchanges(node.role, first_seed) if exchange.soak_only]
    longest_idle = max((exchange.idle for exchange in long_ones if exchange.idle + 10 <= seconds), default=0)
    long_ones = [exchange for exchange in long_ones if exchange.idle in (0, longest_idle)]
    fresh = (
        exchange
        for seed in count(first_seed)
        for exchange in all_exchanges(node.role, seed)
        if not exchange.soak_only and not exchange.idle
    )
    jobs = len(long_ones) + min(SOAK_JOBS, options.jobs)
    with _workers(node, jobs) as pool:

        def start(exchange: Exchange) -> Future[Result]:
            return pool.submit(judge, node, exchange, exchange.modes(with_keys)[0], options.strict)

        running = {start(exchange): exchange for exchange in long_ones}
        while (left := stop_at - monotonic()) > 0:
            while len(running) < jobs:
                exchange = next(fresh)
                running[start(exchange)] = exchange
            for future in wait(running, left, FIRST_COMPLETED).done:
                del running[future]
                yield (result := future.result())
                if result.outcome == "failed" and (options.fail_fast or not result.started):
                    return
    for future, exchange in running.items():
        if exchange.soak_only and not future.cancelled() and isinstance(stop := future.exception(), Interrupted):
            reason = f"the soak's time ran out{stop.progress and f' in {stop.progress}'}"
            yield Result(exchange, exchange.modes(with_keys)[0], "skipped", seconds, reason)


def cut_down(node: NodeUnderTest, failed: Result) -> Result:
    """The same failure of an exchange, from as short a script as can be found in a minute."""
    exchange = failed.case
    assert isinstance(exchange, Exchange)
    stop_at = monotonic() + SHRINKING_TIME * node.time_scale

    def failing_step(script: Script) -> int | None:
        result, _ = _attempt(node, exchange.with_script(script), failed.keys, stretch=1.0, is_hurried=True)
        return len(result.steps) if result.broken == failed.broken else None

    played = replace(exchange.script, steps=exchange.script.steps[: len(failed.steps)])
    short = shrink(played, failing_step, may_go_on=lambda: monotonic() < stop_at)
    if short != played:
        # Plays in a hurry can mislead, so the short script has to fail under the usual time limits.
        result = judge(node, exchange.with_script(short), failed.keys, strict=True)
        if result.broken == failed.broken:
            return replace(result, case=exchange, seconds=failed.seconds, cut_from=len(failed.steps))
    return failed


@contextmanager
def _workers(node: NodeUnderTest, jobs: int) -> Iterator[ThreadPoolExecutor]:
    raise_descriptor_limit()
    sys.setswitchinterval(0.0005)  # otherwise one case's arithmetic holds up each message of the others for 5 ms
    pool = ThreadPoolExecutor(jobs)
    try:
        yield pool
    finally:
        node.interrupted.set()
        handlers = {stop: signal.signal(stop, signal.SIG_IGN) for stop in (signal.SIGINT, signal.SIGTERM)}
        pool.shutdown(cancel_futures=True)
        for stop, handler in handlers.items():
            signal.signal(stop, handler)
        node.interrupted.clear()


def _meet(node: NodeUnderTest, relay: RunningRelay) -> None:
    """One round before the cases. It stops the run only if no case could get anywhere."""
    with closing(RelayHarness(node, keyed=relay.keys is not None)) as kit:
        try:
            kit.look_for_other_users()
        except NoStart as failure:
            raise Unreachable(
                f"no relay welcomes the kit at {relay.address} (it got {failure.came}). "
                "Check the address, and give --keys if and only if the relay has keys."
            ) from None
        except Failure as failure:
            if failure.rule == "R-open":
                raise Unreachable(
                    f"the relay at {relay.address} opens no round: {failure.came}. "
                    "Let it start with one user, and raise --time-scale if its rounds are far apart."
                ) from None


def _attempt(
    node: NodeUnderTest, case: Case, keys: bool, stretch: float, is_hurried: bool = False
) -> tuple[Result, Harness]:
    if node.interrupted.is_set():
        raise Interrupted
    result = Result(case, keys)
    with closing((RelayHarness if node.role == "relay" else UserHarness)(node, keys, stretch, case.id)) as kit:
        if is_hurried:
            kit.patience /= 8
        try:
            case.run(kit)
        except Skip as skip:
            result.outcome, result.reason = "skipped", str(skip)
            result.not_offered = skip.extension if isinstance(skip, NotOffered) else ""
        except Failure as failure:
            result.started = not isinstance(failure, NoStart)
            result.outcome, result.broken = "failed", failure.rule or case.rule
            result.expected, result.came = failure.expected, failure.came
    if result.outcome == "failed":
        result.output, result.events = kit.output, kit.transcript.events
        if isinstance(case, Exchange):
            result.steps = [step.text for step in case.script.steps[: kit.steps_played]]
    return result, kit
