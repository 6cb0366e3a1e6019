"""The kit does not blame a node for its own lateness, and does not call such a play a pass."""

import json
import sys
import time
from xml.etree import ElementTree

import pytest
from conformance.altered_nodes import command

from relaymarket.conformance import runner
from relaymarket.conformance.cases.catalogue import choose
from relaymarket.conformance.command import ConformFlags, conform
from relaymarket.conformance.harness.node import NodeUnderTest
from relaymarket.conformance.harness.played_user import PlayedUser

pytestmark = pytest.mark.slow

CASE = "4/R-wait/slow-answers"


def report_late(monkeypatch, times):
    """The kit stands still for a whole deadline before its first REPORT of each play, in so many plays."""
    report, late = PlayedUser.report, []

    def after_the_deadline(user, *args):
        if len(late) < times and user.kit not in late:
            late.append(user.kit)
            time.sleep(1.2 * user.kit.deadline)
        report(user, *args)

    monkeypatch.setattr(PlayedUser, "report", after_the_deadline)
    return late


@pytest.mark.long
def test_a_play_in_which_the_kit_was_late_is_repeated(monkeypatch):
    late = report_late(monkeypatch, times=1)
    node = NodeUnderTest("relay", (sys.executable, "-m", "relay_node"))
    assert runner.judge(node, choose("relay", [CASE])[0], False).outcome == "passed"
    assert late[0].lateness.reason.startswith("the kit")


@pytest.mark.long
@pytest.mark.parametrize("as_json", [False, True])
def test_a_kit_that_is_always_late_is_inconclusive_in_every_report(monkeypatch, tmp_path, capfd, as_json):
    late = report_late(monkeypatch, times=3)
    monkeypatch.setattr(runner, "STRETCH", 1.2)
    unset = dict.fromkeys(["host", "with_keys", "jobs", "soak", "seed", "trace"])
    off = dict.fromkeys(["list_", "strict", "fail_fast"], False)
    files = {"junit": tmp_path / "junit.xml", "html": tmp_path / "report.html", "json": as_json}
    flags = ConformFlags(role="relay", program=[], only=[CASE], exclude=[], time_scale=1, **unset, **off, **files)

    assert not conform(flags)
    reason, printed = late[2].lateness.reason, capfd.readouterr().out
    if as_json:
        assert json.loads(printed).items() >= {"outcome": "inconclusive", "reason": reason}.items()
    else:
        assert reason in printed and "0 failed, 0 warned, 0 skipped, 1 inconclusive" in printed
    assert ElementTree.parse(files["junit"]).find(".//error").get("message") == reason
    assert f"Inconclusive: {reason}" in files["html"].read_text()


@pytest.mark.long
def test_a_failure_is_not_buried_under_pings():
    [case] = choose("user", ["U-silence/relay-goes-quiet"])
    result = runner.judge(NodeUnderTest("user", command("user", case.id)), case, False)
    assert result.outcome == "failed"
    assert sum(" PING " in line or " PONG " in line for line in result.messages) <= 4
    assert any(" GRANT " in line for line in result.messages)
