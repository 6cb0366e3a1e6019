"""`testbed run --vary`, and what a run's folder records of its hosts."""

import json
import os
import platform
import signal
from importlib import metadata

import pytest
from lab_scenarios import FADING, HEALTHY, HOST_PYTHON, ON_SSH_HOSTS, assert_as_solved, users
from programs import RELAYMARKET, rows


def bytes_received(lab, name):
    [interface] = json.loads(lab.hosts[name].run("ip", "-json", "-stats", "link", "show", "eth0"))
    return interface["stats64"]["rx"]["bytes"]


pytestmark = [*ON_SSH_HOSTS, pytest.mark.long]


def test_a_series_installs_once_and_resumes_where_it_was_interrupted(make_lab, testbed, nodes, env, cli, tmp_path):
    lab = make_lab(hub=HEALTHY, north=HEALTHY)
    (tmp_path / "lab.toml").write_text(FADING + users({"name": "ada", "host": "north"}, {"name": "ben", "host": "hub"}))
    market = ["--price", "0.7x", "--seed", 3, "--rounds", 10]
    flags = ["--vary", "relay.power_db=-10,10,20", *market, "--interval", 0.2, "--deadline", 30, "--json"]
    first = nodes.start(*RELAYMARKET, "testbed", "run", "lab.toml", *flags, "--out", "series", env=env)
    first.row(lambda row: row["vary"] == {"relay.power_db": 10})
    first.send_signal(signal.SIGINT)
    assert first.status() == 130
    assert "".join(first.log).count("installing on hub") == 1
    done = (tmp_path / "series/relay.power_db=-10/ledger.sqlite").read_bytes()

    before = bytes_received(lab, "hub")
    resumed = rows(testbed("run", *flags, "--out", "series").stdout)
    assert bytes_received(lab, "hub") - before < 500_000, "a library was copied again"
    assert [row["vary"]["relay.power_db"] for row in resumed] == [10] * 10 + [20] * 10
    assert (tmp_path / "series/relay.power_db=-10/ledger.sqlite").read_bytes() == done
    lab.assert_only_libraries_are_left()
    for power in -10, 10, 20:
        run = tmp_path / f"series/relay.power_db={power}"
        solved = rows(cli("solve", "lab.toml", *market, "--power-db", power, "--json").stdout)
        for row, expected in zip(rows(cli("ledger", run / "ledger.sqlite", "--json").stdout), solved, strict=True):
            assert_as_solved(row, expected)
    cli("audit", run)

    hub = json.loads((run / "testbed.json").read_text())["hosts"]["hub"]
    assert hub["python"] == "CPython " + lab.ssh("hub", f"{HOST_PYTHON} -V").split()[1]
    assert (hub["machine"], hub["cores"]) == (platform.machine(), os.cpu_count())
    assert hub["libraries"]["relaymarket"] == metadata.version("relaymarket")
    assert hub["libraries"].keys() >= {"numpy", "pyzmq", "supervisor"}
    assert abs(hub["clock_offset"]) <= hub["clock_uncertainty"] + 1e-5  # These hosts share the controller's clock.

    assert not testbed("run", *flags, "--out", "series").stdout
    assert (
        "other users, hosts, channels or flags"
        in testbed("run", *flags, "--seed", 4, "--out", "series", status=2).stderr
    )

    # A library that was damaged on a host is sent again, and no other.
    next(lab.home("north").glob(".relaymarket/libraries/msgpack-*/msgpack/__init__.py")).write_text("")
    said = testbed("run", "--rounds", 1, "--out", "again").stderr
    assert "hub has its libraries already" in said
    assert "installing on north: 1 of" in said
