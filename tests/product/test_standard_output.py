"""Whatever a researcher's code prints, and however, a command's standard output holds its results alone."""

import csv
import os
import re
import subprocess
import sys

import pytest
from programs import accepted_by, rows

pytestmark = pytest.mark.slow

WAYS = "print", "pprint", "write", "original", "descriptor", "C", "child"
NOISY = """
import atexit, ctypes, os, pprint, sys


def chatter():
    print("noise by print")
    pprint.pprint("noise by pprint")
    sys.stdout.write("noise by write\\n")
    sys.__stdout__.write("noise by original\\n")
    os.write(1, b"noise by descriptor\\n")
    ctypes.CDLL(None).puts(b"noise by C")
    ctypes.CDLL(None).fflush(None)
    os.system("echo noise by child")


def price(a, b, budget):
    chatter()
    print("priced in process", os.getpid())
    return b.max(axis=-1) / 4


def honest(channel, last):
    chatter()
    return channel


price.takes_batches = True
chatter()
atexit.register(chatter)
"""


@pytest.fixture(autouse=True)
def noisy(tmp_path):
    (tmp_path / "noisy.py").write_text(NOISY)


def assert_set_aside(output, errors):
    assert "noise by" not in output
    assert [way for way in WAYS if f"noise by {way}" not in errors] == []


@pytest.mark.long
@pytest.mark.parametrize("rule", ["noisy.py:price", "noisy:price"])
def test_solve_prints_its_results_alone(cli, rule):
    as_json, as_csv, as_text = (cli("solve", "static", "--price", rule, *form) for form in (["--json"], ["--csv"], []))
    for done in as_json, as_csv, as_text:
        assert_set_aside(done.stdout, done.stderr)
    [row] = rows(as_json.stdout)
    assert [float(user["price"]) for user in csv.DictReader(as_csv.stdout.splitlines())] == [row["price"]] * 3
    assert as_text.stdout.startswith("Round 1")


@pytest.mark.long
@pytest.mark.parametrize("jobs", [1, 2])
def test_a_study_and_its_workers_print_results_alone(cli, jobs):
    flags = "--vary", "users=2,3", "--trials", 100_000 * jobs**4, "--scheme", "ksbs", "--jobs", jobs, "--csv"
    done = cli("study", "fading", "--price", "noisy:price", *flags)
    assert_set_aside(done.stdout, done.stderr)
    assert [row["value"] for row in csv.DictReader(done.stdout.splitlines())] == ["2", "3"]
    assert (len(set(re.findall(r"priced in process (\d+)", done.stderr))) > 1) == (jobs > 1)


def test_a_demo_and_its_audit_print_results_alone(cli):
    demo = cli("demo", "--price", "noisy:price", "--processes", 1, "--deadline", 60, "--out", "run", "--json")
    audit = cli("audit", "run", "--price", "noisy:price", "--json")
    for done in demo, audit:
        assert_set_aside(done.stdout, done.stderr)
    assert len(rows(demo.stdout)) == 1 and rows(audit.stdout)[-1]["passed"]


def test_nodes_print_results_alone(nodes):
    relay = nodes.relay("--price", "noisy:price", "--rounds", 1, "--deadline", 60)
    user = nodes.user(relay.address, "ada", "--strategy", "noisy.py:honest")
    for node in user, relay:
        assert node.status() == 0 and len(node.rows) == 1
        assert_set_aside(str(node.rows), "".join(node.log))
    assert accepted_by("ada")(relay.rows[0])


def test_a_trace_can_still_be_sent_to_standard_output(nodes):
    relay = nodes.relay("--rounds", 1, "--deadline", 60, "--trace", "/dev/stdout")
    assert (nodes.user(relay.address, "ada").status(), relay.status()) == (0, 0)
    assert len(relay.rows) > 4


@pytest.mark.parametrize("command", ["solve static --csv", "study fading --vary users=2 --json"])
def test_results_need_an_open_output(cli, command):
    assert "standard output is closed" in cli(*command.split(), status=2, preexec_fn=lambda: os.close(1)).stderr


def test_the_python_interface_leaves_standard_output_to_its_caller(tmp_path):
    script = "import relaymarket; relaymarket.solve_scenario('static', price='noisy.py:price'); print('mine')"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "mine" in done.stdout and all(f"noise by {way}" in done.stdout for way in WAYS)
    assert not done.stderr
