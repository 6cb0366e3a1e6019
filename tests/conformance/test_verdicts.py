"""The kit passes nodes that conform, and finds each fault with the case that is meant for it."""

import sys
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import pytest
from conformance.altered_nodes import FAULTS, SUBTLE_FAULTS, command
from programs import rows

from relaymarket.conformance.cases.catalogue import all_cases, choose
from relaymarket.conformance.exchanges.catalogue import all_exchanges
from relaymarket.conformance.harness.node import NodeUnderTest
from relaymarket.conformance.runner import judge

pytestmark = pytest.mark.slow


def judge_all(runs, **options):
    """Side by side, because a case that fails by a time limit spends its time waiting."""
    with ThreadPoolExecutor(8) as pool:
        return list(pool.map(lambda run: judge(*run, **options), runs))


def not_passed(results):
    return {result.case.id: result.outcome for result in results if result.outcome != "passed"}


@pytest.mark.long
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("role", ["relay", "user"])
def test_our_node_passes_every_case_and_skips_none(cli, tmp_path, role):
    results = rows(cli("conform", role, "--strict", "--json", "--junit", "junit.xml").stdout)
    assert [result for result in results if result["outcome"] != "passed"] == []
    exchanges = [exchange for exchange in all_exchanges(role) if not exchange.soak_only]
    assert {result["id"] for result in results} == {case.id for case in [*all_cases(role), *exchanges]}
    for keys in False, True:
        assert sum(result["keys"] is keys for result in results) >= 40
    assert len(ElementTree.parse(tmp_path / "junit.xml").findall("testsuite/testcase")) == len(results)


@pytest.mark.long
@pytest.mark.parametrize("role", ["relay", "user"])
def test_each_faulty_node_fails_its_case(role):
    cases = [choose(role, [id])[0] for id in FAULTS[role]]
    runs = [(NodeUnderTest(role, command(role, case.id)), case, case.modes(None)[0]) for case in cases]
    results = judge_all(runs, strict=True)
    assert not_passed(results) == dict.fromkeys(FAULTS[role], "failed")
    for result in results:
        assert result.started and result.expected and result.messages, result
        assert "error:" not in result.output, f"the node for {result.case.id} crashed: {result.output}"


@pytest.mark.long
@pytest.mark.parametrize(("role", "id"), [(role, id) for role, faults in SUBTLE_FAULTS.items() for id in faults])
def test_a_subtle_fault_fails_its_case(role, id):
    [case] = choose(role, [id])
    result = judge(NodeUnderTest(role, command(role, id)), case, case.modes(None)[0])
    assert (result.outcome, result.started) == ("failed", True)
    assert "Traceback" not in result.output and "error:" not in result.output


@pytest.mark.long
def test_a_relay_with_another_book_order_and_no_ledger_or_feed_is_only_warned():
    node = NodeUnderTest("relay", command("relay", "spartan"))
    cases = choose("relay", ["8", "R-ksbs/bargain", "R-restart/with-ledger", "R-ledger", "R-feed/price-and-totals"])
    assert not_passed(judge_all((node, case, False) for case in cases)) == {
        "4/R-ledger/carries-on": "warned",
        "11/R-feed/price-and-totals": "warned",
    }


@pytest.mark.long
def test_a_relay_that_sits_out_every_deadline_is_only_warned():
    node = NodeUnderTest("relay", command("relay", "unhurried"))
    cases = choose("relay", ["R-prompt", "R-first", "R-away", "R-wake"])
    assert not_passed(judge_all((node, case, False) for case in cases)) == {
        "4/R-prompt/all-answered": "warned",
        "4/R-away/stopped-user": "skipped",
    }


@pytest.mark.long
def test_a_user_that_starts_slowly_repeats_hello_and_pings_at_any_moment_passes():
    node = NodeUnderTest("user", ("sh", "-c", 'sleep 2; "$@"; exit $?', "sh", *command("user", "chatty")))
    cases = choose("user", ["U-hello", "U-rejoin", "U-settled", "U-stale/other-offers", "U-end/all-settled"])
    assert not_passed(judge_all((node, case, True) for case in cases)) == {}


@pytest.mark.long
def test_a_node_that_freezes_past_a_deadline_once_gets_a_second_attempt(tmp_path):
    """As on a machine that is swapping: the first process stands still for longer than two ping intervals."""
    freeze = f"""
import os, runpy, time
from user_node.user import User
try:
    os.mkdir({str(tmp_path / "frozen")!r})
except FileExistsError:
    pass
else:
    tick = User.tick
    User.tick = lambda user, *rest: (time.sleep(1.2 * user.joined), tick(user, *rest))
runpy.run_module("user_node", run_name="__main__")
"""
    result = judge(NodeUnderTest("user", (sys.executable, "-c", freeze)), choose("user", ["U-ping"])[0], False)
    assert result.outcome == "passed"
