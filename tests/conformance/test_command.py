"""`relaymarket conform` as people use it: flags, reports, programs that misbehave, and relays that already run."""

import json
import os
import select
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from xml.etree import ElementTree

import pytest
from conformance.altered_nodes import command
from programs import RELAYMARKET, rows

from relaymarket.conformance.cases.catalogue import all_cases
from relaymarket.conformance.exchanges.catalogue import all_exchanges

NASTY = "<script>alert(1)</script> [red]&amp; \x1b[2J\x00"
RUNNING = "--price=0.5x", "--power=20", "--deadline=30"
OVERPAYS = command("user", "7/U-check-payment/over")


def test_cases_are_listed_without_starting_anything(cli):
    listed = rows(cli("conform", "user", "--list", "--json", "--", "no-such-program").stdout)
    exchanges = [exchange.id for exchange in all_exchanges("user") if not exchange.soak_only]
    assert [row["id"] for row in listed] == [case.id for case in all_cases("user")] + exchanges
    text = cli("conform", "relay", "--list", "--only", "10", "--exclude", "R-verify").stdout
    assert "10. Keys" in text and "SHOULD  10/R-retire/open-connection" in text and "R-verify/" not in text


def test_a_failure_shows_its_rule_what_was_expected_what_came_and_the_messages(cli, tmp_path):
    flags = "--only", "U-check-payment/over,U-accept/free", "--junit", "reports/junit.xml"
    text = cli("conform", "user", *flags, "--", *OVERPAYS, status=1).stdout
    for part in (
        "FAILED 7/U-check-payment/over, without keys",
        "U-check-payment, a MUST in section 7",
        "expected: VERDICT with accepted=False",
        "came:     VERDICT run=",
        "user → relay  HELLO name='user-1'",
        "relay → user  GRANT",
        "has joined the market",
        "2 cases in 2 runs: 1 passed, 1 failed",
    ):
        assert part in text
    suite = ElementTree.parse(tmp_path / "reports" / "junit.xml").find("testsuite")
    assert (suite.get("tests"), suite.get("failures")) == ("2", "1")
    assert "relay → user  GRANT" in suite.find("testcase[@name='7/U-check-payment/over']/failure").text


@pytest.mark.long
@pytest.mark.parametrize(("flags", "outcome", "status"), [([], "warned", 0), (["--strict"], "failed", 1)])
def test_a_should_counts_only_when_strict(cli, flags, outcome, status):
    node = command("user", "7/U-check-held/changed")
    [row] = rows(cli("conform", "user", "--only", "U-check-held", "--json", *flags, "--", *node, status=status).stdout)
    assert (row["outcome"], row["level"], row["broken"]) == (outcome, "SHOULD", "U-check-held")
    assert row["expected"] and row["came"] and row["messages"]


def test_placeholders_carry_the_settings_and_the_callers_own_do_not_leak_in(cli):
    script = 'name=mine; test "${name}$RELAYMARKET_KEYS" = mine && exec env -i "$@"'
    node = (
        "sh",
        "-c",
        script,
        "sh",
        *RELAYMARKET,
        "user",
        "--connect",
        "{connect}",
        "--name={name}",
        "--a={a}",
        "--b={b}",
    )
    environment = os.environ | {"RELAYMARKET_KEYS": "elsewhere"}
    assert "1 passed" in cli("conform", "user", "--only", "U-accept/bargain", "--", *node, env=environment).stdout


@pytest.mark.long
@pytest.mark.parametrize("role", ["relay", "user"])
def test_a_program_that_exits_at_once_is_tried_once_and_its_output_is_shown(cli, tmp_path, role):
    node = sys.executable, "-c", f"print('x', file=open('starts', 'a')); print({NASTY!r}); exit(7)"
    text = cli("conform", role, "--junit", "junit.xml", "--", *node, status=1).stdout
    assert text.count("FAILED") == 1 and " 0 passed" in text
    assert "exited with status 7" in text and r"[red]&amp; \x1b[2J\x00" in text
    assert (tmp_path / "starts").read_text().split() == ["x", "x"]  # with keys and without
    assert "<script>" in ElementTree.parse(tmp_path / "junit.xml").find(".//system-err").text


@contextmanager
def family(tmp_path):
    """A wrapper that never connects, ignores SIGTERM and has a child. All hold a pipe, which ends with the last."""
    os.mkfifo(path := tmp_path / "pipe")
    pipe = os.open(path, os.O_RDONLY | os.O_NONBLOCK)

    def read():
        assert select.select([pipe], [], [], 60)[0], "a process is still there"
        return os.read(pipe, 1)

    yield ("sh", "-c", f"trap '' TERM; exec 3> '{path}'; echo still booting; sleep 100 & printf x >&3; wait"), read
    os.close(pipe)


@pytest.mark.long
def test_a_program_that_never_connects_fails_and_is_ended(cli, tmp_path):
    with family(tmp_path) as (node, read):
        text = cli("conform", "relay", "--without-keys", "--time-scale", 0.3, "--", *node, status=1).stdout
        assert "nothing of the kind in 3 s" in text and "still booting" in text
        assert (read(), read()) == (b"x", b"")


@pytest.mark.long
@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 130), (signal.SIGKILL, -9)])
def test_no_process_survives_the_kit(tmp_path, stop, status):
    with family(tmp_path) as (node, read):
        flags = "conform", "user", "--without-keys", "--time-scale", "20", "--", *node
        with subprocess.Popen([*RELAYMARKET, *flags], stderr=subprocess.PIPE) as kit:
            try:
                assert read() == b"x"
            finally:
                kit.send_signal(stop)
            assert (kit.wait(60), read(), kit.stderr.read()) == (status, b"", b"")


@pytest.mark.long
@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--", "./no-such-program"], "cannot run './no-such-program'"),
        (["--only", "10", "--without-keys"], "no case is left"),
        (["--time-scale", "nan"], "--time-scale is nan"),
        (["--connect", "127.0.0.1:5555", "--", "true"], "not both"),
        (["--connect", "127.0.0.1:5555", "--keys", "."], "relay.pub"),
        (["--html", "."], "is a folder"),
        (["--soak", "-1"], "--soak is -1"),
        (["--host=-oProxyCommand=true"], "Give a host as you would to ssh"),
    ],
)
def test_bad_flags_are_explained(cli, flags, complaint):
    assert complaint in cli("conform", "relay", *flags, status=2).stderr


@pytest.mark.long
@pytest.mark.parametrize("keyed", [False, True])
def test_a_running_relay_passes_and_cases_that_need_its_settings_are_skipped(cli, nodes, tmp_path, keyed):
    keys = ["--keys", str(tmp_path / "keys")] if keyed else []
    if keyed:
        cli("keys", "keys", *"abcde")
    address = nodes.relay(*keys, *RUNNING).address
    flags = "--connect", address, *keys, "--strict", "--json"
    results = {row["id"]: row for row in rows(cli("conform", "relay", *flags).stdout)}
    assert {row["keys"] for row in results.values()} == {keyed}
    assert sum(row["outcome"] == "passed" for row in results.values()) >= 30
    assert results["4/R-end/last-round"]["reason"].endswith("needs control of its rounds")
    assert results["4/R-wait/slow-answers"]["outcome"] == "skipped"


def test_the_summary_for_a_running_relay_names_the_musts_that_went_untested(cli, nodes):
    address = nodes.relay(*RUNNING).address
    summary = cli("conform", "relay", "--connect", address, "--only=R-end,R-restart,R-pong,random/mixed-1").stdout
    assert "MUSTs that went untested: R-end, R-restart." in summary
    assert "Not played: 1 random exchange." in summary


def test_fail_fast_stops_at_the_first_failure(cli):
    flags = "--only", "U-check-payment,U-check-totals", "--jobs", 1, "--fail-fast", "--json"
    outcomes = [row["outcome"] for row in rows(cli("conform", "user", *flags, "--", *OVERPAYS, status=1).stdout)]
    assert outcomes == ["failed"]


def test_a_trace_has_every_message_decoded_and_no_secret_key(cli, tmp_path):
    keep_keys = "sh", "-c", 'cp -r "$RELAYMARKET_KEYS" keys && exec "$@"', "sh", *RELAYMARKET, "user"
    cli("conform", "user", "--only", "U-accept/bargain", "--with-keys", "--trace", "trace.jsonl", "--", *keep_keys)
    text = (tmp_path / "trace.jsonl").read_text()
    lines = rows(text)
    exchange = [(line["direction"], line["message"].get("body", line["message"])["type"]) for line in lines]
    round = [("out", "open"), ("in", "report"), ("out", "price"), ("out", "grant"), ("in", "verdict")]
    assert [sent for sent in exchange if sent in round] == round
    assert [line["time"] for line in lines] == sorted(line["time"] for line in lines)
    [secret_key] = [json.loads(path.read_text()) for path in (tmp_path / "keys").glob("*.key")]
    assert secret_key["signing_seed"] not in text and secret_key["curve_secret"] not in text


def test_a_relay_that_is_not_running_is_unreachable(cli):
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert address in cli("conform", "relay", "--connect", address, "--time-scale", 0.1, status=3).stderr


@pytest.mark.long
@pytest.mark.needs("chromium")
def test_the_page_leads_from_a_failed_case_to_its_messages_and_keeps_output_as_text(cli, tmp_path, open_page):
    node = "sh", "-c", 'echo "$0"; exec "$@"', NASTY[:-1], *OVERPAYS
    cli("conform", "user", "--only", "U-check-payment/over,U-sign", "--html", "page.html", "--", *node, status=1)
    page = open_page(tmp_path / "page.html", width=420)
    assert page.inner_text("#verdict").startswith("Does not conform. 2 cases in 2 runs: 1 passed, 1 failed")
    assert "passed" in page.inner_text("tr:has-text('10/U-sign/each-report')")
    page.click("tr:has-text('7/U-check-payment/over') a")
    account = page.inner_text(":target")
    for part in "VERDICT with accepted=False", "relay → user  GRANT", "<script>alert(1)</script> [red]&amp;":
        assert part in account
    assert "VERDICT" in page.locator(":target svg").text_content()
    assert page.locator("script").count() == 0


def test_other_users_of_a_running_relay_are_no_fault_of_the_relay(cli, nodes):
    address = nodes.relay(*RUNNING).address
    assert nodes.user(address, "other", channel=("--a=1", "--b=2")).row()
    results = rows(cli("conform", "relay", "--connect", address, "--only=R-first,R-replaced", "--json").stdout)
    assert [row["outcome"] for row in results] == ["passed", "skipped"]
    assert "other users" in results[1]["reason"]
