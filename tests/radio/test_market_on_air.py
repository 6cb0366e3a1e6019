"""The whole market on the air, as real processes."""

import signal
from pathlib import Path
from time import monotonic, sleep

import pytest
from programs import PATIENCE, RELAYMARKET, free_address, rows
from radio_bench import flowgraphs_of

pytestmark = pytest.mark.slow


def on_air(nodes, relay, air, name, *flags):
    return nodes.user(relay, name, "--keys", "keys", *flags, channel=("--air", air))


def start_air(nodes, address):
    return nodes.start(*RELAYMARKET, "air", "strong-links", "--bind", address, "--keys", "keys")


def is_carried(row):
    return len(row["users"]) == 2 and all(user.get("carried") for user in row["users"])


def is_running(process):
    try:
        return "State:\tZ" not in Path(f"/proc/{process}/status").read_text()
    except OSError:
        return False


@pytest.mark.parametrize(
    "engine", ["numpy", pytest.param("gnuradio", marks=[pytest.mark.needs("grcc"), pytest.mark.long])]
)
def test_the_market_waits_for_the_air_and_outlives_it(nodes, cli, engine):
    cli("keys", "keys", "near", "far")
    address = free_address()
    relay = nodes.relay("--air", address, "--radio", engine, "--keys", "keys", "--users", 2, "--ledger", "ledger")
    users = [on_air(nodes, relay.address, address, name) for name in ("near", "far")]
    relay.logged("sells nothing for now: the air at")
    assert not relay.rows

    air = start_air(nodes, address)
    relay.row(is_carried)
    near = users[0].row(lambda row: row["delivery"] == "met" and row["transmit"] > 0)
    assert near["a"] == pytest.approx(10**1.2, rel=0.05)
    assert near["delivered_snr"] == pytest.approx(near["promised_snr"], rel=0.08)

    air.kill()
    relay.logged(r"(?s)can sell again.*sells nothing for now: the air at")
    before = rows(cli("ledger", "ledger", "--json").stdout)
    assert rows(cli("ledger", "ledger", "--json").stdout) == before
    start_air(nodes, address)
    relay.next_row(is_carried)

    flowgraphs = flowgraphs_of(relay.pid)
    assert len(flowgraphs) == (engine == "gnuradio")
    relay.kill()
    until = monotonic() + PATIENCE
    while any(map(is_running, flowgraphs)):
        assert monotonic() < until
        sleep(0.05)
    assert not any(row["delivery"] == "short" for user in users for row in user.rows)


@pytest.mark.long
def test_a_round_that_is_charged_and_not_carried_is_recorded(nodes, cli, tmp_path):
    """The user stops the air between its estimate and its report, too late for the relay to notice."""
    cli("keys", "keys", "near")
    address = free_address()
    air = start_air(nodes, address)
    (tmp_path / "rules.py").write_text(
        f"import os\ndef stop_air(channel, last):\n    if last: os.kill({air.pid}, {int(signal.SIGSTOP)})\n"
        "    return channel\n"
    )
    relay = nodes.relay("--air", address, "--keys", "keys", "--ledger", "ledger", "--rounds", 2, "--deadline", 3)
    user = on_air(nodes, relay.address, address, "near", "--strategy", "rules.py:stop_air")
    relay.logged("near is charged in round 2, and was not carried")
    relay.status()
    assert [row["users"][0]["carried"] for row in rows(cli("ledger", "ledger", "--json").stdout)] == [True, False]
    lost = user.row(lambda row: row["round"] == 2)
    assert (lost["delivery"], lost["delivered_snr"]) == ("unknown", None)


def test_a_report_with_another_a_than_the_relays_is_left_out(nodes, cli, tmp_path):
    cli("keys", "keys", "near", "far")
    address = free_address()
    start_air(nodes, address)
    (tmp_path / "rules.py").write_text("def lie(channel, last):\n    return type(channel)(2 * channel.a, channel.b)\n")
    relay = nodes.relay("--air", address, "--keys", "keys", "--users", 2)
    on_air(nodes, relay.address, address, "near", "--strategy", "rules.py:lie")
    on_air(nodes, relay.address, address, "far")
    relay.row(lambda row: row["sold"] > 0 and row["absent"] == ["near"])
    assert {user["name"] for row in relay.rows for user in row["users"]} == {"far"}
