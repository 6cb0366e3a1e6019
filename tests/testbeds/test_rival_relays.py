"""Several relays on SSH hosts, with a relay that hangs, one that dies, and a host that loses power."""

import json
import os
import signal

import pytest
from lab_scenarios import HEALTHY, ON_SSH_HOSTS, users
from programs import RELAYMARKET, rows

pytestmark = ON_SSH_HOSTS

ODD = "the east's 100%?/="
MARKET = f"""
utility = "rate"
buy_from = "choose.py:every"
[[relays]]
name = "north"
host = "hill"
power = 10
price = "clearing"
[[relays]]
name = "south"
host = "vale"
power = 8
price = "clearing"
scheme = "vcg"
open_book = true
[[relays]]
name = "{ODD}"
host = "vale"
power = 2
price = "clearing"
"""
USERS = users(
    {"name": "ada", "host": "hill", "a": 4, "b": 0.6, "d": 0.1}, {"name": "ben", "host": "farm", "a": 9, "b": 0.5}
)


def write_lab(folder, market=MARKET):
    (folder / "choose.py").write_text("def every(channels, last):\n    return list(channels)\n")
    (folder / "lab.toml").write_text(market + USERS)


def is_like(solved):
    grants = {user["name"]: user["grant"] for user in solved["users"]}

    def fits(row):
        traded = {user["name"]: user["grant"] for user in row["users"]}
        is_close = traded == pytest.approx(grants, rel=1e-4) and row["price"] == pytest.approx(
            solved["price"], rel=1e-4
        )
        return row["relay"] == solved["relay"] and is_close

    return fits


@pytest.mark.long
def test_a_run_comes_to_what_solve_gives_and_is_audited_whole(make_lab, testbed, cli, tmp_path):
    lab = make_lab(hill=HEALTHY, vale=HEALTHY, farm=HEALTHY)
    write_lab(tmp_path)
    traded = rows(testbed("run", "--rounds", 25, "--interval", 0.3, "--deadline", 20, "--out", "run", "--json").stdout)
    last = {row["relay"]: row for row in traded}
    assert len(traded) == 75
    for solved in rows(cli("solve", "lab.toml", "--json").stdout):
        assert is_like(solved)(last[solved["relay"]])
    verdict = rows(cli("audit", "run", "--json").stdout)[-1]
    assert (verdict["rounds"], verdict["receipts"], set(verdict["relays"])) == (75, 300, set(last))
    assert "the run's own keys" in cli("audit", "run/relays/south").stdout
    assert rows(cli("solve", "run/relays/south/scenario.toml", "--json").stdout)[0]["budget"] == 8
    lab.assert_only_libraries_are_left()


@pytest.mark.long
def test_a_relay_goes_on_while_the_others_hang_die_and_come_back(make_lab, testbed, cli, nodes, env, tmp_path):
    lab = make_lab(hill=HEALTHY, vale=HEALTHY, farm=HEALTHY)
    write_lab(tmp_path)
    is_shared = is_like(rows(cli("solve", "lab.toml", "--json").stdout)[0])
    is_alone = is_like(rows(cli("solve", "lab.toml", "--set", "relays=1", "--json").stdout)[0])
    status = rows(testbed("up", "--rounds", 5000, "--interval", 0.2, "--deadline", 20, "--json").stdout)
    pids = {node["name"]: node["pid"] for node in status if node["state"] == "running"}
    assert set(pids) == {"north", "south", ODD, "ada", "ben"}
    secrets = {(key.parent.name, json.loads(key.read_text())["name"]) for key in lab.home("hill").rglob("keys/*/*.key")}
    assert {relay for relay, owner in secrets if owner != "ada"} == {"north"}

    run = nodes.start(*RELAYMARKET, "testbed", "run", "lab.toml", "--json", env=env)
    run.row(is_shared)
    for name in "south", ODD:
        os.kill(pids[name], signal.SIGSTOP)
    run.next_row(is_alone)
    os.kill(pids["south"], signal.SIGKILL)  # Its host starts it again.
    os.kill(pids[ODD], signal.SIGCONT)
    run.next_row(is_shared)

    lab.power_off("vale")
    run.next_row(is_alone)
    lab.boot("vale")
    testbed("up")
    run.next_row(is_shared)
    assert all(len(row["users"]) == 2 and row["seconds"] < 20 for row in run.rows if row["relay"] == "north")
    run.kill()

    testbed("collect", "--out", "run")
    cli("audit", "run")
    testbed("down", "--out", "run")
    cli("audit", "run")
    lab.assert_only_libraries_are_left()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('host = "hill"\n', "", "no `host` for the relay north"),
        ("power = 2", 'power = 2\naddress = "vale:5555"', "2 relays would listen on port 5555 of vale"),
        ("power = 2", 'power = 2\ncommand = ["./mine"]', "runs only our own"),
    ],
)
def test_relays_that_cannot_be_placed_are_refused(testbed, tmp_path, old, new, words):
    write_lab(tmp_path, MARKET.replace(old, new))
    assert words in testbed("up", status=2).stderr
