"""examples/gnuradio/relay_gains.py on GNU Radio itself, judged by the power that comes out of the flowgraph."""

import sys
from pathlib import Path

import pytest
from programs import ROOT, free_address, rows

import relaymarket
from relaymarket.radio.flowgraph import gnuradio_python

pytestmark = [pytest.mark.needs("grcc"), pytest.mark.slow]

USERS = {"near": (9.0, 0.5), "far": (3.0, 0.4)}
SHARES = relaymarket.solve([9.0, 3.0], [0.5, 0.4], 4, price=0.02).grants / 4
GAINS = "near=gain_0", "far=gain_1"


@pytest.fixture
def port():
    return free_address().rpartition(":")[2]


def start_flowgraph(nodes, port):
    flowgraph = nodes.start(*gnuradio_python(), Path(__file__).with_name("gains_flowgraph.py"), port, 9, 3)
    flowgraph.row()
    return flowgraph


def start_relay(nodes, port, *flags, gains=GAINS):
    flags = *flags, *(f"--gain={gain}" for gain in gains), "--ledger", "ledger.sqlite", "--bind", "127.0.0.1:0"
    script = ROOT / "examples/gnuradio/relay_gains.py"
    return nodes.start(
        sys.executable, script, "--flowgraph", f"http://127.0.0.1:{port}", "--power", 4, "--price", 0.02, *flags
    )


def start_users(nodes, relay):
    return [nodes.user(relay.address, name, channel=("--a", a, "--b", b)) for name, (a, b) in USERS.items()]


def is_as_granted(powers):
    return powers == pytest.approx(SHARES.tolist(), rel=0.02)


def is_silent(powers):
    return not any(powers)


def test_the_grants_come_out_and_the_last_round_lasts(nodes, port):
    flowgraph = start_flowgraph(nodes, port)
    relay = start_relay(nodes, port, "--rounds", 1, "--interval", 2)
    flowgraph.row(is_silent)
    start = flowgraph.rows.index([0, 0])
    start_users(nodes, relay)
    assert relay.status() == 0
    flowgraph.next_row(is_silent)
    assert max(map(sum, flowgraph.rows[start:])) == pytest.approx(1, rel=0.02)
    assert sum(map(is_as_granted, flowgraph.rows[start:])) >= 5  # of the 20 in two seconds


@pytest.mark.long
def test_nothing_is_sold_without_the_flowgraph_and_nothing_sent_without_the_relay(nodes, port, cli):
    flowgraph = start_flowgraph(nodes, port)
    relay = start_relay(nodes, port, "--interval", 0.2)
    start_users(nodes, relay)
    flowgraph.row(is_as_granted)
    flowgraph.kill()
    relay.logged(r"(?m)^(?!round).*does not answer")
    sold_before = cli("ledger", "ledger.sqlite", "--json").stdout
    assert cli("ledger", "ledger.sqlite", "--json").stdout == sold_before

    flowgraph = start_flowgraph(nodes, port)
    flowgraph.row(is_as_granted)
    relay.kill()
    flowgraph.next_row(is_silent)


@pytest.mark.long
def test_a_mistake_in_the_flags_charges_nobody(nodes, port, cli):
    def refusal(status, *gains, users=False):
        relay = start_relay(nodes, port, gains=gains)
        if users:
            start_users(nodes, relay)
        assert relay.status() == status
        return relay.log[-1]

    assert "does not answer" in refusal(3, *GAINS)
    start_flowgraph(nodes, port)
    assert "of its own" in refusal(2, "near=gain_0", "far=gain_0")
    assert "no variable gain_2" in refusal(2, "near=gain_0", "far=gain_2")
    assert "'far' has no --gain" in refusal(2, "near=gain_0", "fra=gain_1", users=True)
    assert rows(cli("ledger", "ledger.sqlite", "--json").stdout) == []
