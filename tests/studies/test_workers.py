"""Studies on several cores, in real worker processes."""

import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from programs import RELAYMARKET, Program

import relaymarket
from relaymarket.study import run, sweep, workers


@pytest.fixture
def always_on_workers(monkeypatch):
    monkeypatch.setattr(run, "WORTH_WORKERS", 0)
    monkeypatch.setattr(sweep, "CHUNK", 90)
    monkeypatch.setattr(sweep, "LYING_CHUNK", 90)


def test_any_number_of_cores_gives_the_same_numbers(always_on_workers):
    class Drifting:
        takes_batches, price = True, 0.1

        def __call__(self, a, b, budget):
            self.price *= 1.001
            return self.price + 0 * budget

    def study(jobs):
        overrides = {"relay.reprice_every": 2, "radio.pilots": 16}
        terms = {"schemes": "nash,vcg", "price": Drifting(), "overrides": overrides, "lying": True}
        return relaymarket.run_study("fading", "users", [2, 5], trials=25, jobs=jobs, **terms)

    assert study(jobs=1) == study(jobs=3)


def test_a_script_needs_no_main_guard_and_uses_every_core(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, relaymarket\n"
        "print('started')\n"
        "def process(a, b, budget): return os.getpid()\n"
        "for jobs in None, 1:\n"
        "    rows = relaymarket.run_study('fading', 'users', [2, 3], price=process, trials=2000, jobs=jobs)\n"
        "    print(len({row['price'] for row in rows} - {os.getpid()}))\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert (done.stdout.split(), done.stderr) == (["started", "2" if workers.usable_cores() > 1 else "0", "0"], "")


def test_a_rule_that_cannot_travel_runs_on_one_core(always_on_workers, caplog):
    lock = threading.Lock()

    def price(a, b, budget):
        with lock:
            return 0.25

    [row] = relaymarket.run_study("fading", "users", [2], schemes="ksbs", price=price, trials=100, jobs=2)
    assert row["price"] == 0.25
    assert caplog.text.count("Using one core") == 1


@pytest.mark.parametrize(
    ("body", "message"),
    [("1 / 0", "mine.py, line 3: price raised ZeroDivisionError"), ("os._exit(7)", "ended with status 7")],
)
def test_a_rule_that_fails_on_a_worker(cli, tmp_path, body, message):
    (tmp_path / "mine.py").write_text(f"import os\ndef price(a, b, budget):\n    {body}\n")
    done = cli("study", "fading", "--vary", "users=2,3", "--price", "mine.py:price", "--jobs", 2, status=2)
    assert message in done.stderr and not done.stdout


@pytest.mark.skipif(sys.platform != "linux", reason="finds the workers in /proc")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_no_worker_outlives_a_stopped_study(stop):
    flags = "--vary", "fading.seed=1:100", "--trials", 10**5, "--jobs", 2, "--json"
    study = Program([*RELAYMARKET, "study", "fading", *flags], start_new_session=True)
    try:
        study.row()
        children = Path(f"/proc/{study.pid}/task/{study.pid}/children").read_text().split()
        assert len(children) == 2
        os.killpg(study.pid, stop)  # A terminal sends Ctrl-C to the whole group.
        # Workers share the study's standard error, so `status` returns only when they have all gone.
        assert study.status() == (130 if stop == signal.SIGINT else -stop)
        assert not study.log and not study._open
    finally:
        study.kill()


@pytest.mark.slow
def test_a_rule_that_a_worker_cannot_load_runs_on_one_core(tmp_path):
    (tmp_path / "script.py").write_text(
        "import functools, relaymarket\n"
        "@functools.lru_cache\n"
        "def quarter(): return 0.25\n"
        "def price(a, b, budget): return quarter()\n"
        "rows = relaymarket.run_study('fading', 'users', [2, 3], price=price, trials=2000, jobs=2)\n"
        "print(*{row['price'] for row in rows})\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout == "0.25\n"
    assert done.stderr.count("Using one core") == 1


@pytest.mark.slow
def test_a_rule_whose_annotations_cannot_be_evaluated_runs_on_one_core(caplog):
    def price(a: Unknown, b, budget):  # noqa: F821
        return 0.25

    rows = relaymarket.run_study("fading", "users", [2, 3], price=price, trials=2000, jobs=2)
    assert {row["price"] for row in rows} == {0.25}
    assert caplog.text.count("Using one core") == 1


def test_a_slurm_job_keeps_to_its_cores(monkeypatch):
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    cores = workers.usable_cores()
    for stated, used in ("1", 1), ("9999", cores), ("", cores):
        monkeypatch.setenv("SLURM_CPUS_PER_TASK", stated)
        assert workers.usable_cores() == used
