"""Runs cases side by side, each against a program of its own."""

import signal
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from time import monotonic

from protocol.errors import Unreachable
from protocol.transport.socket_limits import raise_descriptor_limit
from relaymarket.conformance.cases.catalogue import Case, Plan
from relaymarket.conformance.harness.base import Failure, Interrupted, NoStart, Skip
from relaymarket.conformance.harness.node import NodeUnderTest, RunningRelay
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.harness.user import UserHarness
from relaymarket.conformance.reports.results import Result
from relaymarket.conformance.spec.messages import describe

STRETCH = 4.0  # of deadlines and ping intervals, at a second attempt


def judge(node: NodeUnderTest, case: Case, keys: bool, strict: bool = False) -> Result:
    """A failure that a busy machine could have caused counts only if it comes again with longer timers."""
    began = monotonic()
    result, timing_mattered = _attempt(node, case, keys, 1.0)
    if result.outcome == "failed" and timing_mattered and result.started:
        result, _ = _attempt(node, case, keys, STRETCH)
    if result.broken == case.rule and case.level == "SHOULD" and result.started and not strict:
        result.outcome = "warned"
    result.seconds = monotonic() - began
    return result


def run(node: NodeUnderTest, plan: Plan, strict: bool, jobs: int) -> Generator[Result, None, None]:
    """The results in the order of the plan. Closing the generator stops every program."""
    raise_descriptor_limit()
    if node.running:
        _meet(node, node.running)
    pool = ThreadPoolExecutor(1 if node.running else jobs)
    try:
        for future in [pool.submit(judge, node, case, keys, strict) for case, keys in plan]:
            yield future.result()
    finally:
        node.interrupted.set()
        handlers = {stop: signal.signal(stop, signal.SIG_IGN) for stop in (signal.SIGINT, signal.SIGTERM)}
        pool.shutdown(cancel_futures=True)
        for stop, handler in handlers.items():
            signal.signal(stop, handler)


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


def _attempt(node: NodeUnderTest, case: Case, keys: bool, stretch: float) -> tuple[Result, bool]:
    if node.interrupted.is_set():
        raise Interrupted
    result = Result(case, keys)
    with closing((RelayHarness if node.role == "relay" else UserHarness)(node, keys, stretch)) as kit:
        try:
            case.play(kit)
        except Skip as skip:
            result.outcome, result.reason = "skipped", str(skip)
        except Failure as failure:
            result.started = not isinstance(failure, NoStart)
            result.outcome, result.broken = "failed", failure.rule or case.rule
            result.expected, result.came = failure.expected, failure.came
    if result.outcome == "failed":
        result.output = kit.output
        result.messages = [
            f"{time:7.3f}  {way}  {what if isinstance(what, str) else describe(what)}"
            for time, way, what in kit.transcript
        ]
    return result, kit.timing_mattered
