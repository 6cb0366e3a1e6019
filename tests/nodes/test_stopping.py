"""Signals, on real processes: a node finishes or abandons its round, and delivers what it committed."""

import os
import signal
import subprocess
import sys

import pytest
from programs import PATIENCE, RELAYMARKET, accepted_by, free_address, rows

from relay_node.ledger.reader import LedgerReader
from user_node.receipts import SettleReceipt, read_receipts

SIGNALS = [signal.SIGTERM, signal.SIGINT]


def charged_rounds(ledger, name):
    with LedgerReader(ledger) as reader:
        return [r.round for r in reader.rounds() if any(u.name == name and u.verdict == "accepted" for u in r.users)]


def accepted_rounds(printed):
    return [row["round"] for row in printed if row["verdict"] == "accepted"]


@pytest.mark.parametrize("stops", [2, pytest.param(30, marks=pytest.mark.long)])
def test_a_stopped_relay_has_settled_every_round_that_it_committed(nodes, tmp_path, stops):
    address = free_address()
    user = nodes.user(address, "ada", "--patience", "inf")
    for number in range(stops):
        relay = nodes.relay("--ledger", "ledger", "--deadline", 60, bind=address, interval=0)
        relay.row(accepted_by("ada"), since=5)
        relay.send_signal(SIGNALS[number % 2])
        assert relay.status() == 130
        charged = charged_rounds(tmp_path / "ledger", "ada")
        # No relay is running, so the user cannot have asked for this one again.
        user.row(lambda row, last=charged[-1]: row["round"] == last)
        assert accepted_rounds(user.rows) == charged
        assert relay.rows[-1]["round"] >= charged[-1]
    assert user.poll() is None


@pytest.mark.parametrize("stops", [2, pytest.param(30, marks=pytest.mark.long)])
def test_a_stopped_user_has_shown_every_round_that_it_is_charged(nodes, tmp_path, stops):
    relay = nodes.relay("--ledger", "ledger", "--deadline", 60, interval=0)
    shown = []
    for number in range(stops):
        user = nodes.user(relay.address, "ada")
        user.row(since=5)
        user.send_signal(SIGNALS[number % 2])
        assert user.status() == 130
        shown += accepted_rounds(user.rows)
    relay.send_signal(signal.SIGTERM)
    assert relay.status() == 130
    assert shown == charged_rounds(tmp_path / "ledger", "ada")


@pytest.mark.long
@pytest.mark.parametrize("second_signal", [False, True])
def test_a_node_that_is_stuck_in_a_rule_still_stops(nodes, tmp_path, second_signal):
    rule = "import time\ndef stuck(a, b, budget):\n    time.sleep(1000)"
    (tmp_path / "rules.py").write_text(rule)
    program = RELAYMARKET
    if second_signal:
        patient = "import relaymarket.cli.signals as s, relaymarket.__main__ as m; s.STUCK_AFTER = 1000; m.main()"
        program = [sys.executable, "-c", patient]
    relay = nodes.relay("--price", "rules.py:stuck", program=program)
    nodes.user(relay.address, "ada")
    relay.logged("stuck is still running")
    relay.send_signal(signal.SIGINT)
    if second_signal:
        relay.send_signal(signal.SIGTERM)
    assert relay.status() == 130


def test_ctrl_c_reaches_a_script_as_keyboard_interrupt_and_leaves_its_handlers_as_they_were(nodes):
    script = """
import os, signal, relaymarket
try:
    relaymarket.run_relay("127.0.0.1:0", 1, users=0, deadline=0.01, on_round=lambda _: os.kill(os.getpid(), 2))
except KeyboardInterrupt:
    print([int(signal.getsignal(2) is signal.default_int_handler), signal.getitimer(signal.ITIMER_REAL)[0]])
"""
    program = nodes.start(sys.executable, "-c", script, preexec_fn=lambda: signal.signal(2, signal.SIG_DFL))
    assert (program.status(), program.rows) == (0, [[1, 0]])


def with_a_full_pipe(tmp_path, *words):
    """A node whose output nobody reads, and the pipe's other end."""
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with pytest.raises(BlockingIOError):
        while True:
            os.write(writer, b"\n" * 4096)
    os.set_blocking(writer, True)
    node = subprocess.Popen([*RELAYMARKET, *words], cwd=tmp_path, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert any("nothing reads standard output" in line for line in node.stderr)
    return node, os.fdopen(reader)


@pytest.mark.long
@pytest.mark.parametrize("end", ["kill", "terminate", "close"])
def test_a_round_that_a_user_could_not_print_is_printed_after_its_restart(nodes, tmp_path, end):
    relay = nodes.relay("--deadline", 60)
    words = "user", "--json", "--connect", relay.address, "--name", "ada", "--a=9", "--b=1", "--receipts", "ada.jsonl"
    blocked, pipe = with_a_full_pipe(tmp_path, *words)
    with blocked, pipe:
        {"kill": blocked.kill, "terminate": blocked.terminate, "close": pipe.close}[end]()
        assert blocked.wait(PATIENCE) == {"kill": -9, "terminate": 130, "close": 141}[end]
    assert not any(isinstance(receipt, SettleReceipt) for receipt in read_receipts(tmp_path / "ada.jsonl"))
    again = nodes.start(*RELAYMARKET, *words)
    again.row(since=2)
    assert [row["round"] for row in again.rows].count(1) == 1


def test_a_relay_whose_output_is_blocked_says_so_and_loses_no_line(tmp_path):
    flags = "--power=1", "--bind=127.0.0.1:0", "--users=0", "--deadline=0.01", "--interval=0", "--rounds=3"
    relay, pipe = with_a_full_pipe(tmp_path, "relay", "--json", *flags)
    with relay, pipe:
        assert [row["round"] for row in rows(pipe.read().strip())] == [1, 2, 3]
        assert relay.wait(PATIENCE) == 0


@pytest.mark.parametrize("command", ["relay --power 1 --bind 127.0.0.1:0", "user --name a --a 1 --b 1", "solve static"])
def test_json_with_a_closed_output(cli, command):
    words = [*command.split(), "--json", *(["--connect", free_address()] if command.startswith("user") else [])]
    assert "standard output is closed" in cli(*words, status=2, preexec_fn=lambda: os.close(1)).stderr
