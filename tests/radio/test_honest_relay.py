"""Slow links and imperfect amplifiers do not get an honest relay accused, and real cheats are still caught."""

import socket
from contextlib import closing, suppress
from threading import Thread
from time import sleep

import pytest
from programs import rows
from radio_bench import Bench

from relaymarket.radio.flowgraph import SHIPPED_FLOWGRAPH
from relaymarket.radio.user import SourceAndDestination
from relaymarket.scenario import load

pytestmark = pytest.mark.slow


def slow_link(bench, bytes_a_second):
    """The address of a way to the bench's air, for one connection."""
    server = bench.enter_context(socket.create_server(("127.0.0.1", 0)))

    def pass_on(source, sink):
        with suppress(OSError), source:
            while data := source.recv(4096):
                sleep(len(data) / bytes_a_second)
                sink.sendall(data)

    def serve():
        user, _ = server.accept()
        air = socket.create_connection(("127.0.0.1", int(bench.air.address.rpartition(":")[2])))
        Thread(target=pass_on, args=(air, user), daemon=True).start()
        pass_on(user, air)

    Thread(target=serve, daemon=True).start()
    return f"tcp://127.0.0.1:{server.getsockname()[1]}"


@pytest.mark.long
def test_a_copy_that_a_slow_link_makes_late_is_unknown(caplog):
    """A payload takes 0.4 s each way, so the direct copy is back in time, and the relayed one is not."""
    with Bench(load("strong-links")) as bench:
        user = SourceAndDestination(slow_link(bench, 16384 * 8 / 0.4), "near")
        bench.users = {"near": bench.enter_context(closing(user))}
        for _ in range(4):
            bench.sound()
            delivery = bench.deliver({"near": 5.0}, seconds=1.15)["near"]
            assert (delivery.delivery, delivery.delivered_snr) == ("unknown", None)
            if "does not answer" in caplog.text:
                break  # On a loaded machine the direct copy is late too, and the user drops the connection.
    assert "longer --deadline" in caplog.text


def test_a_copy_that_comes_after_all_is_not_held_against_the_relay(caplog):
    with Bench(load("strong-links")) as bench:
        for _ in range(3):
            bench.sound()
            late = bench.while_relaying(
                lambda: bench.users["near"].deliver(bench.stamp, bench.channels["near"], 5.0, 0.5)
            )
            assert late.delivery == "unknown"
            bench.relay.carry(bench.stamp, {"near": 5.0})
            bench.relay.work()
    assert "near got its copy of round 2 late" in caplog.text


def test_a_relay_that_sends_nothing_over_a_quick_link_is_short():
    with Bench(load("strong-links")) as bench:
        deliveries = []
        for _ in range(3):
            bench.sound()
            deliveries.append(bench.deliver({"near": 0.0}, believed={"near": 5.0}, seconds=1)["near"])
    assert [delivery.delivery for delivery in deliveries] == ["unknown", "unknown", "short"]
    assert deliveries[-1].failed_test == "silence"


@pytest.mark.long
def test_a_cheat_beyond_the_tolerance_is_named_by_the_demo_and_the_audit(cli):
    flags = "--radio", "numpy", "--set", "radio.tolerance_db=0.5", "--cheat", "short-transmit", "--rounds", 2
    done = cli("demo", "strong-links", *flags, "--out", "run", "--json", status=1)
    short = [user for row in rows(done.stdout) for user in row["users"] if user["delivery"] == "short"]
    assert max(user["shortfall_db"] for user in short if user["failed_test"] == "power") == pytest.approx(1.55, abs=0.2)
    assert "dB below the promise, and tolerance_db is 0.5" in " ".join(cli("audit", "run", status=1).stdout.split())


@pytest.mark.parametrize("tolerance", ["-1", "nan", "inf"])
def test_a_tolerance_that_means_nothing_is_refused(cli, tolerance):
    done = cli("user", "--name", "near", "--air", "tcp://127.0.0.1:1", f"--tolerance-db={tolerance}", status=2)
    assert "tolerance" in done.stderr


@pytest.mark.needs("grcc")
@pytest.mark.long
def test_a_demo_tolerates_a_flowgraph_that_loses_a_little(cli, tmp_path):
    (tmp_path / "mine.grc").write_text(
        SHIPPED_FLOWGRAPH.read_text().replace("const: 1 / frame", "const: 1.047 / frame")
    )
    flags = "--radio", "mine.grc", "--rounds", 12
    assert "power in the relayed copy is 0." in cli("demo", "strong-links", *flags, status=1).stdout
    cli("demo", "strong-links", *flags, "--set", "radio.tolerance_db=0.25", "--out", "run")
    assert "a shortfall of up to 0.25 dB" in cli("audit", "run").stdout
    assert (tmp_path / "run/amplifier.grc").read_text() == (tmp_path / "mine.grc").read_text()
