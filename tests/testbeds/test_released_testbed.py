"""A testbed that a release brought up is carried on, collected and cleared by today's code."""

import subprocess

import pytest
from lab_scenarios import FADING, HEALTHY, HOST_PYTHON, ON_SSH_HOSTS, is_whole, users
from programs import rows
from release.conftest import release, released, released_source  # noqa: F401

pytestmark = [*ON_SSH_HOSTS, pytest.mark.long]


def test_it_is_watched_resumed_and_taken_down(released, make_lab, testbed, await_status, cli, env, tmp_path):  # noqa: F811
    lab = make_lab(hub=HEALTHY, north=HEALTHY)
    (tmp_path / "lab.toml").write_text(FADING + users({"name": "ada", "host": "north"}, {"name": "ben", "host": "hub"}))
    up = [*released, "testbed", "up", "lab.toml", "--rounds", "3000", "--interval", "0.2", "--python", HOST_PYTHON]
    subprocess.run(up, cwd=tmp_path, env=env, check=True)

    first = await_status(lambda nodes: len(nodes) == 3 and all(node["trading"] for node in nodes.values()))
    assert "ada has joined" in testbed("logs", "--name", "ada").stdout
    testbed("collect", "--out", "run")
    cli("audit", "run")

    lab.power_off("hub")
    lab.boot("hub")
    testbed("up")
    resumed = await_status(lambda nodes: all(node["trading"] for node in nodes.values()))
    assert resumed["ada"]["pid"] == first["ada"]["pid"]
    assert all(row["removed"] for row in rows(testbed("down", "--out", "run", "--purge", "--json").stdout))
    lab.assert_idle()
    assert not lab.files()
    cli("audit", "run")
    ledger = rows(cli("ledger", "run/ledger.sqlite", "--json").stdout)
    assert is_whole(ledger[0], 2)
    assert is_whole(ledger[resumed["relay"]["round"] - 1], 2)
