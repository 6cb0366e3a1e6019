"""Nothing that was collected is lost, and no mishap is a dead end."""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from lab_scenarios import FADING, FIXED, HEALTHY, ON_SSH_HOSTS, users
from programs import RELAYMARKET, ROOT, rows

from relaymarket.launch.plan import plan
from relaymarket.launch.programs import files_of
from relaymarket.results import progress
from relaymarket.results.folder import RunFolder
from relaymarket.results.rows import RoundRow
from relaymarket.scenario import Program, load
from relaymarket.testbed.keeping import keep_all
from relaymarket.testbed.own_files import OwnFiles

STORED = Path(__file__).parents[1] / "product/stored-v1"
ADA = users({"name": "ada", "host": "hub"})
SLOW_RULES = """
import time
pauses = [14]
def report(channel, last):
    time.sleep(6 if last else 0)
    return channel
def price(*_):
    time.sleep(pauses.pop() if pauses else 0)
    return 0.1
"""
RULE = """
from pathlib import Path
import helper
def price(*_):
    return helper.FACTOR * float(Path(__file__).with_name("data.txt").read_text())
"""


def on_hosts(test):
    for mark in *ON_SSH_HOSTS, pytest.mark.long:
        test = mark(test)
    return test


def test_a_collected_file_is_replaced_only_by_one_that_continues_it(tmp_path, caplog):
    out, drafts = tmp_path / "out", tmp_path / "drafts"

    def collect(ledger, rounds, text):
        drafts.mkdir(exist_ok=True)
        shutil.copyfile(STORED / ledger / "ledger.sqlite", drafts / "ledger.sqlite")
        with closing(sqlite3.connect(drafts / "ledger.sqlite")) as database, database:
            database.execute("DELETE FROM rounds WHERE round > ?", [rounds])
        (drafts / "log").write_text(text)
        sent = (drafts / "ledger.sqlite").read_bytes(), text
        keep_all(drafts, out)
        return sent

    def kept(part):
        return (out / part / "ledger.sqlite").read_bytes(), (out / part / "log").read_text()

    collect("signed", 1, "a")
    first = collect("signed", 2, "ab")
    assert kept("") == first and not caplog.text
    collect("unsigned", 1, "x")
    assert "Both are kept" in caplog.text
    second = collect("unsigned", 2, "xyz")
    shorter = collect("signed", 1, "a")
    assert [kept(""), kept("part-2"), kept("part-3")] == [first, second, shorter]


@pytest.mark.long
def test_a_run_of_several_relays_is_no_input_either(cli, tmp_path):
    shutil.copy(ROOT / "examples/relays.toml", tmp_path)
    for out in "first", "second":
        cli("demo", "relays.toml", "--set", 'relay.files=["."]', "--rounds", 1, "--deadline", 60, "--out", out)
        assert [file.name for file in (tmp_path / out / "inputs").iterdir()] == ["relays.toml"]


@pytest.mark.long
@pytest.mark.parametrize("module", ["mine", "lab.mine"])
def test_a_rule_that_is_named_by_its_module_goes_into_the_runs_folder(cli, tmp_path, module):
    source = tmp_path / "home" / f"{module.replace('.', '/')}.py"
    source.parent.mkdir(parents=True)
    source.write_text("import helper\ndef price(a, b, budget): return helper.PRICE")
    (tmp_path / "home/helper.py").write_text("PRICE = 0.002")
    cli("demo", "--price", f"{module}:price", "--deadline", 60, "--out", "../run", cwd=tmp_path / "home")
    shutil.rmtree(tmp_path / "home")
    env = os.environ | ({"PYTHONPATH": os.pathsep.join(["run/inputs", str(ROOT)])} if "." in module else {})
    assert rows(cli("solve", "run/scenario.toml", "--json", env=env).stdout)[0]["price"] == 0.002


def test_runs_inside_the_named_folder_are_no_input(tmp_path):
    (tmp_path / "mine.py").write_text("")
    RunFolder.create(tmp_path / "series/first").ledger.write_text("")
    assert set(files_of(Program(files=(".",)), tmp_path)) == {Path("mine.py")}


@pytest.mark.long
@pytest.mark.parametrize("files", ['["."]', '["rules/data.txt", "tools"]'])
def test_a_runs_folder_is_audited_and_repeated_without_the_original(cli, tmp_path, files):
    lab = tmp_path / "lab"
    texts = {"rules/mine.py": RULE, "rules/helper.py": "FACTOR = 2", "rules/data.txt": "0.05", "tools/x.sh": "exit"}
    keys = f'[relay]\nprice = "rules/mine.py:price"\nfiles = {files}'
    for name, text in (texts | {"lab.toml": FIXED.replace("[relay]", keys) + ADA}).items():
        (lab / name).parent.mkdir(parents=True, exist_ok=True)
        (lab / name).write_text(text)

    def places(file):
        scenario = load(file)
        return set(OwnFiles.of(plan(scenario, 1).relay, scenario.folder).sources)

    before = places(lab / "lab.toml")
    [first] = rows(cli("demo", "lab/lab.toml", "--out", "lab/run", "--json").stdout)
    shutil.move(lab / "run", tmp_path / "moved")
    shutil.rmtree(lab)
    assert "were checked" in cli("audit", "moved", "--price", "moved/inputs/rules/mine.py:price").stdout
    [again] = rows(cli("demo", "moved/scenario.toml", "--json").stdout)
    assert first["price"] == again["price"] == 0.1
    assert places(tmp_path / "moved/scenario.toml") == before


@pytest.mark.slow
def test_endless_changing_channels_are_refused_before_anything_is_written(cli, testbed, tmp_path):
    (tmp_path / "lab.toml").write_text(FADING + ADA)
    flags = ["--rounds", 10**9, "--out", "run"]
    for done in testbed("run", *flags, status=2), cli("demo", "lab.toml", *flags, status=2):
        assert "--rounds 50000000 or fewer" in done.stderr
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(("seconds", "is_well"), [(0.1, True), (2.0, False)])
def test_rounds_are_empty_if_users_are_late_but_not_if_they_pass(seconds, is_well):
    watch = progress.StallWatch(interval=0, deadline=2)
    totals = dict.fromkeys(["budget", "price", "clearing_price", "k", "sold", "revenue"], 0.0)
    watch.take(RoundRow(round=1, scheme="ksbs", **totals, users=[], absent=["ada"], seconds=seconds))
    assert watch.check_trade() == is_well


@pytest.mark.long
def test_a_demo_that_stands_still_says_so(nodes, tmp_path):
    (tmp_path / "stuck.py").write_text("import time\ndef price(*_):\n    time.sleep(100)")
    demo = nodes.start(*RELAYMARKET, "demo", "--price", "stuck.py:price", "--json")
    assert demo.logged(r"no progress for \d+ s: round (\d+)")[1] == "1"
    demo.terminate()
    demo.status()


@on_hosts
def test_a_failed_first_run_leaves_nothing_and_a_lost_folder_costs_no_round(make_lab, testbed, cli, tmp_path):
    lab = make_lab(hub=HEALTHY)
    (tmp_path / "lab.toml").write_text(FIXED + ADA)
    (tmp_path / "mine.py").write_text("def price(*_):\n    return 1 / 0")
    flags = ["--price", "mine.py:price", "--interval", 0.01, "--deadline", 20, "--out", "run"]
    assert "ZeroDivision" in testbed("run", *flags, status=2).stderr
    (tmp_path / "mine.py").write_text("def price(*_):\n    return 0.1")
    testbed("up", *flags)
    testbed("collect")
    testbed("down")
    kept = {name: (tmp_path / "run" / name).read_bytes() for name in ("ledger.sqlite", "receipts/ada.jsonl")}
    shutil.rmtree(lab.deployment_on("hub"))
    testbed("up")
    assert "Both are kept" in testbed("down", "--out", "run").stderr
    assert {name: (tmp_path / "run" / name).read_bytes() for name in kept} == kept
    cli("audit", "run")
    cli("audit", "run/part-2")
    lab.assert_only_libraries_are_left()


@on_hosts
def test_unreadable_files_are_named_and_kept_until_they_are_discarded(make_lab, testbed, tmp_path):
    lab = make_lab(hub=HEALTHY)
    script = "mkdir fixed shut; echo 1 | tee secret fixed/x shut/y; chmod 0 secret shut; chmod 500 fixed; sleep 600"
    (tmp_path / "lab.toml").write_text(FIXED + users({"name": "ada", "host": "hub", "beside": [["sh", "-c", script]]}))
    said = testbed("run", "--rounds", 3, "--deadline", 20, "--out", "run").stderr
    assert "ada/secret cannot be read" in said and "ada/shut cannot be read" in said and "--discard" in said
    assert (tmp_path / "run/receipts/ada.jsonl").exists() and (tmp_path / "run/programs/ada/fixed/x").exists()
    assert (lab.deployment_on("hub") / "programs/ada/shut/y").exists()
    testbed("down", "--discard")
    lab.assert_only_libraries_are_left()


@on_hosts
def test_a_run_says_that_it_stalls_and_fails_if_most_rounds_are_empty(make_lab, testbed, tmp_path):
    make_lab(hub=HEALTHY)
    (tmp_path / "slow.py").write_text(SLOW_RULES)
    (tmp_path / "lab.toml").write_text(FIXED + users({"name": "ada", "host": "hub", "strategy": "slow.py:report"}))
    flags = ["--price", "slow.py:price", "--rounds", 3, "--deadline", 2, "--interval", 0, "--out", "run"]
    said = testbed("run", *flags, status=1).stderr
    assert "no progress for" in said and "2 of 3 rounds were empty" in said, said
