import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from programs import RELAYMARKET, ROOT, SHARED, has_ended, rows

from relaymarket import BadInput
from relaymarket.demo import launch, options
from relaymarket.demo.messages import Cheat
from relaymarket.scenario import load


def assert_same_rounds(got, expected):
    assert len(got) == len(expected)
    for row, due in zip(got, expected, strict=True):
        for user, due_user in zip(row["users"], due.pop("users"), strict=True):
            assert (user["name"], user["verdict"]) == (due_user.pop("name"), "accepted")
            assert {key: user[key] for key in due_user} == pytest.approx(due_user, rel=1e-9, abs=0)
        assert {key: row[key] for key in due} == pytest.approx(due, rel=1e-9, abs=0)


def test_without_a_file_it_runs_the_static_network(cli):
    expected = rows((ROOT / "tests/scenarios/static.expected.jsonl").read_text())
    assert_same_rounds(rows(cli("demo", "--json", "--deadline", 60).stdout), expected)


@pytest.mark.long
@pytest.mark.needs("shared")
@pytest.mark.parametrize("name", ["grenoble", "shepherd"])
def test_measured_channels(cli, name):
    done = cli("demo", SHARED / f"scenarios/{name}.toml", "--json", "--out", "run", "--deadline", 60)
    assert_same_rounds(rows(done.stdout), rows((SHARED / f"scenarios/{name}.expected.jsonl").read_text()))
    assert "passed" in cli("audit", "run").stdout


def test_a_stale_price_is_as_solve_has_it_and_is_kept_but_never_overwritten(cli, tmp_path):
    (tmp_path / "protocol.py").write_text("raise SystemExit('a file of the user that shares a name with ours')")
    script = [Path(RELAYMARKET[0]).with_name("relaymarket"), "demo", "stale-price", "--json", "--deadline", "60"]
    done = subprocess.run([*script, "--processes", "2", "--out", "run"], cwd=tmp_path, capture_output=True, check=True)
    (tmp_path / "protocol.py").unlink()
    got = rows(done.stdout)
    assert {row["k"] == 1 for row in got} == {True, False}
    assert_same_rounds(got, rows(cli("solve", "run/scenario.toml", "--json").stdout))
    kept = {path: path.read_bytes() for path in tmp_path.glob("run/**/*") if path.is_file()}
    assert {path.suffix for path in kept} == {".toml", ".sqlite", ".lock", ".jsonl", ".log", ".pub"}
    assert "already holds something" in cli("demo", "--out", "run", status=2).stderr
    assert all(path.read_bytes() == content for path, content in kept.items())


def test_a_caught_cheat_is_shown_with_its_rule_and_numbers(cli):
    table = cli("demo", "--cheat", "short-grant", "--processes", 1, "--deadline", 60, status=1).stdout
    assert all(part in table for part in ("rejected", "surplus", "21.2678", "payment", "rate"))


def test_a_market_in_which_nobody_buys(cli):
    [row] = rows(cli("demo", "--price", 5, "--json", "--processes", 1, "--insecure", "--deadline", 60).stdout)
    assert (row["sold"], row["k"], {user["verdict"] for user in row["users"]}) == (0, 1, {"accepted"})


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="lists processes as only Linux can")
@pytest.mark.parametrize(
    ("victim", "blow", "status"),
    [("demo", signal.SIGINT, 130), ("group", signal.SIGINT, 130), ("demo", signal.SIGKILL, -9),
     ("relay", signal.SIGKILL, 3), ("user", signal.SIGKILL, 3), ("user", signal.SIGSTOP, 0)],
)  # fmt: skip
def test_no_process_or_secret_is_left_behind(nodes, tmp_path, victim, blow, status):
    flags = "--users", 2, "--rounds", 20 if status == 0 else 2000, "--interval", 0.05, "--json"
    demo = nodes.start(
        *RELAYMARKET, "demo", *flags, env={**os.environ, "TMPDIR": str(tmp_path)}, start_new_session=True
    )
    demo.row()
    children = [int(pid) for pid in Path(f"/proc/{demo.pid}/task/{demo.pid}/children").read_text().split()]
    watches = [psutil.Process(pid) for pid in children]
    try:
        assert len(children) == 3
        os.kill({"demo": demo.pid, "group": -demo.pid, "relay": children[0], "user": children[1]}[victim], blow)
        assert demo.status() == status
        assert all(map(has_ended, watches))
        assert list(tmp_path.iterdir()) == []
        assert status != 3 or "was killed by signal 9" in demo.log[-1]
    finally:
        for watch in watches:
            with suppress(psutil.NoSuchProcess):
                watch.kill()


def test_more_processes_than_fit_in_memory_are_refused_before_any_starts(tmp_path, monkeypatch):
    monkeypatch.setattr(options, "MEMORY_EACH", 1e15)
    with pytest.raises(BadInput, match="--processes"):
        launch.run_demo(load("static"), options.Options(out=tmp_path / "run"), print)
    assert not (tmp_path / "run").exists()


OWN_RULES = """
import numpy as np
from relaymarket import Channel
print("loading")

class Rising:
    price = 0.0
    def __call__(self, a, b, budget):
        print("pricing")
        self.price += 0.05
        return self.price

def little(a, b, budget, price):
    return np.where(b > 2 * price, 0.1, 0.0)

def shade(channel, last):
    return Channel(channel.a, channel.b / 2, channel.d)

def broken(*arguments):
    return 1 / 0
"""
TWO_USERS = """
rounds = 3
[relay]
power = 10
[[users]]
name = "ada"
a = 9
b = 0.7
strategy = "rules.py:{strategy}"
[[users]]
name = "ben"
a = 4
b = 0.9
"""


@pytest.fixture
def lab(tmp_path):
    def write(strategy="shade"):
        (tmp_path / "rules.py").write_text(OWN_RULES)
        (tmp_path / "lab.toml").write_text(TWO_USERS.format(strategy=strategy))
        return "demo", "lab.toml", "--json", "--processes", 1, "--deadline", 60

    return write


@pytest.mark.slow
def test_own_rules_run_under_an_open_book_and_may_print(cli, lab):
    done = cli(*lab(), "--price", "rules.py:Rising", "--scheme", "rules.py:little", "--open-book")
    traded = rows(done.stdout)
    assert [row["price"] for row in traded] == pytest.approx([0.05, 0.1, 0.15])
    ada = traded[2]["users"][0]
    assert (ada["b"], ada["true_b"], ada["grant"], ada["verdict"]) == (0.35, 0.7, 0.1, "accepted")
    assert ada["utility"] == pytest.approx(0.07 / (1 + 0.07 / 9) - 0.015)
    assert "pricing" in done.stderr and "In 3 rounds with 2 users, the relay sold 2.0% of its power" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("strategy", "flags"), [("broken", []), ("shade", ["--scheme", "rules.py:broken"])])
def test_a_rule_that_fails_ends_the_demo_with_its_line(cli, lab, strategy, flags):
    done = cli(*lab(strategy), *flags, status=2)
    assert "rules.py, line 20: broken raised ZeroDivisionError" in done.stderr
    assert all(user["name"] != "ada" for row in rows(done.stdout) for user in row["users"])


@pytest.mark.parametrize(
    ("keys", "flags", "said"),
    [
        ({"relay.price": "no_such_module:rule"}, {}, "no module"),
        ({"relay.scheme": "sum-rate"}, {}, "only in `solve`"),
        ({"relay.open_book": True, "users": 201}, {}, "at most 200"),
        ({"radio.engine": "mine.grc"}, {}, "mine.grc"),
        ({}, {"record": True}, "--radio"),
        ({}, {"cheat": Cheat.SHORT_TRANSMIT}, "--radio"),
        ({}, {"feed": "nowhere"}, "no address"),
        ({"relay.external": True}, {"live": True}, "watch"),
    ],
)
def test_flags_that_cannot_work_are_refused_before_a_folder_is_made(tmp_path, keys, flags, said):
    with pytest.raises(BadInput, match=said):
        launch.run_demo(load("static", keys), options.Options(out=tmp_path / "run", **flags), print)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_radio_delivers_and_is_recorded(cli, tmp_path):
    flags = "--rounds", 2, "--radio", "numpy", "--record", "--out", "run", "--processes", 1, "--deadline", 60
    for row in rows(cli("demo", "strong-links", "--json", *flags).stdout):
        for user in row["users"]:
            assert user["delivery"] != "short"
            assert user["delivered_snr"] == pytest.approx(user["promised_snr"], rel=0.2)
            assert user["a"] != user["true_a"] and user["a"] == pytest.approx(user["true_a"], rel=0.2)
    assert len(list(tmp_path.glob("run/recordings/**/*.sigmf-meta"))) > len(row["users"])


@pytest.mark.slow
def test_a_demo_is_watched_without_keys_and_stops_without_blaming_a_user(nodes, cli):
    flags = "--rounds", 100_000, "--processes", 1, "--deadline", 60, "--out", "run", "--json"
    demo = nodes.start(*RELAYMARKET, "demo", "--feed", "127.0.0.1:0", "--feed-users", "--interval", 0.01, *flags)
    feed = demo.logged(r"relaymarket watch (\S+)\n")[1]
    seen = rows(cli("watch", feed, "--rounds", 2, "--json").stdout)[1]
    printed = demo.row(lambda row: row["round"] == seen["round"])
    assert [user["grant"] for user in seen["users"]] == [user["grant"] for user in printed["users"]]
    demo.send_signal(signal.SIGTERM)
    assert demo.status() == 130
    demo.logged(r"Grants: [\d,]+ accepted\.")
    assert {total["silent"] for total in rows(cli("ledger", "run/ledger.sqlite", "--totals", "--json").stdout)} == {0}


@pytest.mark.long
def test_the_table_shows_a_lie_and_a_short_delivery(cli):
    liar = "--set", "users.ada.strategy=relaymarket.examples.rules:shade"
    assert "ada reported a = " in cli("demo", "fading", "--rounds=1", "--deadline=60", *liar).stdout
    cheat = "--radio=numpy", "--cheat=short-transmit", "--rounds=3", "--deadline=60"
    printed = cli("demo", "strong-links", *cheat, status=1).stdout
    assert "BER" in printed and "near finds its deliveries short: it paid for an SNR of" in printed
