"""A lab's own programs, rules and radio, on hosts that are network namespaces with a real sshd each."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess

import numpy as np
import pytest
from lab_scenarios import FADING, FIXED, HEALTHY, ON_SSH_HOSTS, assert_as_solved, is_whole, users
from programs import RELAYMARKET, ROOT, rows
from scipy.io import savemat

pytestmark = [*ON_SSH_HOSTS, pytest.mark.long]

PATIENT = ["--interval", 0, "--deadline", 30]
ODD_NAME = "-$(touch made); {a} '\" *"

USER = """
import json, os, sys, relaymarket
setting = lambda name: os.environ["RELAYMARKET_" + name]
assert sys.argv[1] == setting("NAME")
assert relaymarket.solve([1, 2], [0.2, 0.5], 10).revenue > 0
channel = relaymarket.Channel(float(setting("A")), float(setting("B")))
relaymarket.run_user(setting("CONNECT"), sys.argv[1], channel, keys=setting("KEYS"), receipts=setting("RECEIPTS"))
"""
METER = """#!/bin/sh
echo "measuring for $RELAYMARKET_NAME"
echo started >> readings.txt
echo '{"a": 4.5, "b": 0.25}' >> "$1"
sleep 600 &
wait
"""
RELAY = """
import os, relaymarket
settings = {name: os.environ["RELAYMARKET_" + name.upper()] for name in ("bind", "keys", "price")}
for name, kind in dict(power=float, users=int, rounds=int, interval=float, deadline=float).items():
    settings[name] = kind(os.environ["RELAYMARKET_" + name.upper()])
relaymarket.run_relay(**settings, ledger=LEDGER)
"""
RULES = """
import relaymarket
from constants import MARKUP

def price(a, b, budget):
    return MARKUP * relaymarket.solve(a, b, budget).price

def scheme(a, b, budget, price):
    ideal = relaymarket.solve(a, b, budget, price).ideal
    return ideal * min(1, budget / ideal.sum()) if ideal.any() else ideal

def shade(channel, last):
    return relaymarket.Channel(channel.a, channel.b / 2, channel.d)
"""


@pytest.mark.needs("node", "npm")
def test_the_javascript_example_trades_on_hosts_and_in_a_demo(make_lab, cli, env, tmp_path):
    lab = make_lab(**{"lab-relay": HEALTHY, "lab-1": HEALTHY, "lab-2": HEALTHY})
    shutil.copytree(ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("node_modules"))
    install = ["npm", "ci", "--ignore-scripts", "--prefer-offline", "--no-audit", "--no-fund", "--no-update-notifier"]
    subprocess.run(install, cwd=tmp_path / "examples/javascript", check=True)
    example = "examples/testbed/javascript.toml"
    solved = rows(cli("solve", example, "--json").stdout)
    for out, command in ("hosts", ["testbed", "run"]), ("demo", ["demo"]):
        shown = rows(cli(*command, example, *PATIENT, "--out", out, "--json", env=env).stdout)
        for row, expected in zip(shown, solved, strict=True):
            assert is_whole(row, 3)
            assert_as_solved(row, expected)
        cli("audit", out)
    assert len(rows((tmp_path / "hosts/logs/script.jsonl").read_text())) == 5
    assert not (tmp_path / "hosts/programs").exists(), "files that were only sent came home"
    lab.assert_only_libraries_are_left()


def test_scripts_and_external_users_trade_and_are_supervised(make_lab, testbed, await_status, nodes, cli, tmp_path):
    lab = make_lab(hub=HEALTHY, north=HEALTHY)
    (tmp_path / "user.py").write_text(USER)
    (tmp_path / "meter.sh").write_text(METER)
    (tmp_path / "meter.sh").chmod(0o755)
    script = {"name": ODD_NAME, "host": "north", "command": ["python", "user.py", "{name}"], "files": ["user.py"]}
    metered = {"name": "ben", "host": "north", "beside": [["./meter.sh", "{channel_file}"]], "files": ["meter.sh"]}
    (tmp_path / "lab.toml").write_text(FIXED + users(script, metered, {"name": "guest", "external": True}))
    said = testbed("up", "--interval", 0.1).stderr
    waiting = await_status(bool)
    assert (waiting["guest"]["state"], waiting["relay"]["round"]) == ("external", 0)
    settings = shlex.split(re.search("the user guest is external.*these settings: (.*)", said)[1])
    guest = nodes.start(*lab.hosts["north"].command("env", *settings, *RELAYMARKET, "user", "--json"))
    first = await_status(lambda nodes: all(node["trading"] for node in nodes.values()))

    for name in ODD_NAME, "ben":
        os.kill(first[name]["pid"], signal.SIGKILL)
    await_status(lambda nodes: all(nodes[name]["restarts"] and nodes[name]["trading"] for name in (ODD_NAME, "ben")))
    [meter] = [pid for pid, words in lab.hosts["north"].processes().items() if "./meter.sh" in words]
    os.kill(meter, signal.SIGKILL)
    assert "meter.sh" in await_status(lambda nodes: "trouble" in nodes["ben"])["ben"]["trouble"]
    by_hand = f"{first['ben']['folder']}/bin/python -c 'from relaymarket import *; print(solve([1], [1], 2).revenue)'"
    assert float(lab.ssh("north", by_hand)) > 0
    assert not list(lab.home("north").rglob("made"))

    guest.terminate()
    guest.status()
    testbed("down", "--out", "run")
    lab.assert_only_libraries_are_left()
    cli("audit", "run")
    assert len(list((tmp_path / "run/receipts").iterdir())) == 2
    assert (tmp_path / "run/programs/ben/readings.txt").read_text() == "started\n" * 3
    assert "measuring for ben" in (tmp_path / "run/logs/ben.log").read_text()
    ledger = rows(cli("ledger", "run/ledger.sqlite", "--json").stdout)
    assert [user["a"] for row in ledger for user in row["users"] if user["name"] == "ben"][-1] == 4.5


@pytest.mark.parametrize(("ledger", "rounds_shown"), [('os.environ["RELAYMARKET_LEDGER"]', 3), ("None", 0)])
def test_a_labs_own_relay_runs_with_our_ledger_or_without(make_lab, testbed, tmp_path, ledger, rounds_shown):
    lab = make_lab(hub=HEALTHY)
    (tmp_path / "relay.py").write_text(RELAY.replace("LEDGER", ledger))
    own_relay = FIXED.replace("[relay]", '[relay]\ncommand = ["python3", "relay.py"]\nfiles = ["relay.py"]')
    (tmp_path / "lab.toml").write_text(own_relay + users({"name": "ada", "host": "hub"}))
    assert len(rows(testbed("run", "--rounds", 3, *PATIENT, "--out", "run", "--json").stdout)) == rounds_shown
    assert [row["verdict"] for row in rows((tmp_path / "run/logs/ada.jsonl").read_text())] == ["accepted"] * 3
    lab.assert_only_libraries_are_left()


def test_users_on_hosts_trade_with_an_external_relay(make_lab, nodes, env, tmp_path):
    lab = make_lab(desk=HEALTHY, north=HEALTHY)
    relay = FIXED.replace('host = "hub"', f'external = true\naddress = "{lab.hosts["desk"].address}"')
    (tmp_path / "lab.toml").write_text(relay + users({"name": "ada", "host": "north"}))
    run = nodes.start(*RELAYMARKET, "testbed", "run", "lab.toml", "--rounds", 3, *PATIENT, "--out", "run", env=env)
    settings = shlex.split(run.logged("the relay is external.*these settings: (.*)")[1])
    by_hand = nodes.start(*lab.hosts["desk"].command("env", *settings, *RELAYMARKET, "relay", "--json"))
    assert (by_hand.status(), run.status()) == (0, 0)
    assert [is_whole(row, 1) for row in by_hand.rows] == [True] * 3
    assert len(rows((tmp_path / "run/logs/ada.jsonl").read_text())) == 3


@pytest.mark.parametrize(
    ("command", "cause"),
    [(["no-such-program"], "cannot run 'no-such-program'"), (["python", "-c", "1/0"], "ZeroDivision")],
)
def test_a_program_that_cannot_start_is_explained_and_leaves_nothing(make_lab, testbed, tmp_path, command, cause):
    lab = make_lab(hub=HEALTHY)
    (tmp_path / "lab.toml").write_text(FIXED + users({"name": "ada", "host": "hub", "command": command}))
    assert re.search(f"the user ada does not stay up.*{cause}", testbed("run", status=2).stderr)
    lab.assert_idle()
    assert not lab.files()


def test_own_rules_travel_and_every_user_checks_the_open_book(make_lab, testbed, cli, tmp_path):
    make_lab(hub=HEALTHY, north=HEALTHY)
    (tmp_path / "ideas").mkdir()
    (tmp_path / "ideas/rules.py").write_text(RULES)
    (tmp_path / "ideas/constants.py").write_text("MARKUP = 0.4\n")
    liar = {"name": "ada", "host": "north", "strategy": "ideas/rules.py:shade"}
    bundled = {"name": "cleo", "host": "hub", "strategy": "relaymarket.examples.rules:shade"}
    (tmp_path / "lab.toml").write_text(FADING + users(liar, {"name": "ben", "host": "north"}, bundled))
    rules = ["--price", "ideas/rules.py:price", "--scheme", "ideas/rules.py:scheme", "--rounds", 4, "--seed", 11]
    shown = rows(testbed("run", *rules, "--open-book", *PATIENT, "--out", "run", "--json").stdout)
    for row, expected in zip(shown, rows(cli("solve", "lab.toml", *rules, "--json").stdout), strict=True):
        assert is_whole(row, 3)
        assert row["scheme"] == "rules.py:scheme"
        assert_as_solved(row, expected)
    cli("audit", "run")


def test_the_air_runs_on_its_own_host_with_channels_from_an_array(make_lab, testbed, cli, tmp_path):
    lab = make_lab(hub=HEALTHY, north=HEALTHY, sky=HEALTHY)
    lab.hosts["sky"].run("ip", "address", "add", "10.77.0.200/24", "dev", "eth0")
    lab.firewall("sky", f"ip daddr {lab.hosts['sky'].address} tcp dport != 22 tcp flags == syn reject")
    rng = np.random.default_rng(5)
    links = {name: 3 * np.exp(2j * np.pi * rng.random((4, 2))) * rng.uniform(1, 2, (4, 2)) for name in "fgh"}
    savemat(tmp_path / "links.mat", links)
    tables = '[relay]\nhost = "hub"\npower = 10\n'
    tables += '[radio]\nhost = "sky"\naddress = "10.77.0.200"\n[channels]\nfile = "links.mat"\n'
    pair = users({"name": "ada", "host": "north", "power": 1}, {"name": "ben", "host": "hub", "power": 1})
    (tmp_path / "lab.toml").write_text(tables + pair)
    shown = rows(testbed("run", *PATIENT, "--out", "run", "--json").stdout)
    assert [is_whole(row, 2) for row in shown] == [True] * 4
    estimates = [[user["a"] for user in row["users"]] for row in shown]
    assert estimates == pytest.approx(abs(links["f"]) ** 2, rel=0.05)
    assert [row["delivery"] for row in rows((tmp_path / "run/logs/ada.jsonl").read_text())] == ["met"] * 4
    assert "with keys" in (tmp_path / "run/logs/relay+air.log").read_text()
    assert set(json.loads((tmp_path / "run/testbed.json").read_text())["hosts"]) == set(lab.hosts)
    cli("audit", "run")
    lab.assert_only_libraries_are_left()


def test_a_rule_that_fails_midway_is_named_and_the_rounds_before_come_home(make_lab, testbed, cli, tmp_path):
    make_lab(hub=HEALTHY)
    (tmp_path / "rules.py").write_text("prices = [0.1, 0.2]\ndef price(a, b, budget):\n    return prices.pop()\n")
    (tmp_path / "lab.toml").write_text(FIXED + users({"name": "ada", "host": "hub"}))
    said = testbed("run", "--price", "rules.py:price", "--rounds", 5, *PATIENT, "--out", "run", status=2).stderr
    assert "rules.py, line 3: price raised IndexError" in said
    assert [row["price"] for row in rows(cli("ledger", "run/ledger.sqlite", "--json").stdout)] == [0.2, 0.1]


def test_a_run_names_a_rule_that_is_past_the_deadline_and_passes_the_tolerance_on(make_lab, testbed, cli, tmp_path):
    make_lab(hub=HEALTHY)
    rule = "import time\npauses = [0] * 9 + [8, 0]\n"
    rule += "def price(a, b, budget):\n    time.sleep(pauses.pop())\n    return 0.1\n"
    (tmp_path / "rules.py").write_text(rule)
    tables = '[relay]\nhost = "hub"\npower = 10\n[radio]\ntolerance_db = 0.5\n'
    gains = {"power": 1, "gain_to_relay": 9, "gain_from_relay": 1}
    (tmp_path / "lab.toml").write_text(tables + users({"name": "ada", "host": "hub", **gains}))
    said = testbed("run", "--price", "rules.py:price", "--rounds", 4, "--interval", 0, "--out", "run").stderr
    assert re.search("relay on hub: .*rules.py, line 4: price is still running, past the deadline", said)
    assert "a shortfall of up to 0.5 dB" in cli("audit", "run").stdout


def test_a_researchers_utility_travels_with_the_weights(make_lab, testbed, cli, tmp_path):
    make_lab(hub=HEALTHY, north=HEALTHY)
    (tmp_path / "mine.py").write_text("import numpy as np\ndef root(snr):\n    return np.sqrt(1 + snr)\n")
    pair = users({"name": "ada", "host": "north", "weight": 2}, {"name": "ben", "host": "hub"})
    (tmp_path / "lab.toml").write_text('utility = "mine.py:root"\n' + FADING + pair)
    shown = rows(testbed("run", "--rounds", 2, *PATIENT, "--out", "run", "--json").stdout)
    assert [is_whole(row, 2) for row in shown] == [True, True]
    assert [(row["valuation"], row["users"][0]["weight"]) for row in shown] == [(["mine.py:root", "af"], 2)] * 2
    assert "could not be checked" not in cli("audit", "run", "--utility", "mine.py:root").stdout
