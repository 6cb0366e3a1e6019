"""Studies on a real Dask scheduler, with worker processes of its own on loopback."""

import re
import socket
import subprocess
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from programs import rows

from protocol.errors import BadInput, Unreachable
from relaymarket import run_study
from relaymarket.scenario import example
from relaymarket.study import cluster
from relaymarket.study.setting import read_settings
from relaymarket.study.sweep import sweep

distributed = pytest.importorskip("distributed", reason="needs the extra `cluster`")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
WITHOUT_US = "sys.modules['relaymarket'] = None"
SETTINGS = read_settings(example("fading"), "users", [3, 20], {"relay.reprice_every": 2}, seed=5)
TRIALS = 40_000  # 19 chunks


@pytest.fixture
def dask(tmp_path):
    with ExitStack() as stack:

        def start(*args, ready, first="pass"):
            program = f"import sys; {first}; from dask.__main__ import main; main()"
            command = [sys.executable, "-c", program, *args, *LOOPBACK]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True, cwd=tmp_path))
            stack.callback(process.kill)
            return process, next(found for line in process.stderr if (found := re.search(ready, line)))

        def worker(**options):
            flags = "--no-nanny", "--nthreads", "1", "--death-timeout", "60", "--local-directory", str(tmp_path)
            return start("worker", address, *flags, ready="Registered to", **options)[0]

        flags = "--port", "0", "--idle-timeout", "200s"
        scheduler, found = start("scheduler", *flags, first=WITHOUT_US, ready=r"Scheduler at: *(\S+)")
        address = found[1]
        yield SimpleNamespace(address=address, scheduler=scheduler, worker=worker)


def study_on(dask, advance=lambda trials: None):
    with cluster.on_scheduler(dask.address) as runner:
        return list(sweep(SETTINGS, TRIALS, runner=runner, advance=advance))


@pytest.mark.long
def test_two_workers_give_the_local_numbers_even_if_one_is_lost(dask, cli, monkeypatch):
    doomed, _ = dask.worker(), dask.worker()
    local = list(sweep(SETTINGS, TRIALS))
    flags = "--vary", "users=3,20", "--reprice-every", 2, "--seed", 5, "--trials", TRIALS, "--json"
    assert rows(cli("study", "fading", *flags, "--scheduler", dask.address).stdout) == local
    with distributed.Client(dask.address, set_as_default=False) as client:
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(done) == 2
    assert min(done.values()) > 0

    assert study_on(dask, advance=lambda trials: doomed.kill()) == local
    assert doomed.wait() == -9

    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 3)
    with pytest.raises(Unreachable, match="lost the Dask scheduler"):
        study_on(dask, advance=lambda trials: dask.scheduler.kill())


@pytest.mark.long
def test_grids_episodes_measures_and_raw_lines_are_the_local_ones(dask, tmp_path):
    dask.worker()
    grid = {"relays": [1, 2], "relay.price": ["optimal", "relaymarket.examples.rules:LearningPrice"]}
    asked = {"episodes": 2, "paired_by": "relay.price", "outage": 2, "measure": lambda trials: trials.rates[:, 0]}
    local = run_study("fading", grid, raw=tmp_path / "local.csv", **asked)
    assert run_study("fading", grid, raw=tmp_path / "dask.csv", scheduler=dask.address, **asked) == local
    assert (tmp_path / "dask.csv").read_text() == (tmp_path / "local.csv").read_text()


@pytest.mark.slow
def test_a_study_waits_for_a_worker_and_names_one_that_lacks_relaymarket(dask, monkeypatch):
    told = []

    def start_a_bare_worker(text, *values):
        told.append(text % values)
        dask.worker(first=WITHOUT_US)

    monkeypatch.setattr(cluster, "NOTICE_SECONDS", 0.2)
    monkeypatch.setattr(cluster.log, "warning", start_a_bare_worker)
    with pytest.raises(BadInput, match="Install relaymarket"):
        study_on(dask)
    assert told == [f"Waiting for a worker. Start one with `dask worker {dask.address}`."]


@pytest.mark.long
def test_rules_travel_to_a_worker_that_lacks_their_files(dask, cli, tmp_path):
    dask.worker()
    home = tmp_path / "only-here"
    home.mkdir()
    (home / "lab.py").write_text(
        "class Failed(Exception): ...\n"
        "def price(a, b, budget): return b.max() / 4\n"
        "def share(a, b, budget, price): return a / a.sum() * budget\n"
        "def fails(a, b, budget): raise Failed('no')\n"
    )
    study = "study", "fading", "--vary", "users=2,3", "--trials", 300, "--json", "--scheme", "lab:share,vcg"
    local = cli(*study, "--price", "lab.py:price", cwd=home).stdout
    assert cli(*study, "--price", "lab.py:price", "--scheduler", dask.address, cwd=home).stdout == local
    failed = cli(*study, "--price", "lab.py:fails", "--scheduler", dask.address, cwd=home, status=2)
    assert "lab.py, line 4: fails raised Failed: no" in failed.stderr


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "Set DASK_DISTRIBUTED__COMM__TLS__CA_FILE and DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT"),
        ({"ca-file": "ca.pem"}, "Set DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT, each"),
        ({"ca-file": "ca.pem", "client.cert": "me.pem"}, r"cannot use its TLS files \(ca.pem, me.pem\)"),
    ],
)
def test_tls_without_its_settings(files, message):
    from dask import config

    settings = {f"distributed.comm.tls.{name}": file for name, file in files.items()}
    with socket.socket() as ours, config.set(settings), pytest.raises(BadInput, match=message):
        ours.bind(("127.0.0.1", 0))
        study_on(SimpleNamespace(address=f"tls://127.0.0.1:{ours.getsockname()[1]}"))


def test_no_scheduler(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(Unreachable, match="no Dask scheduler answered"):
            study_on(SimpleNamespace(address=f"127.0.0.1:{ours.getsockname()[1]}"))


@pytest.mark.parametrize("address", ["tcp://127.0.0.1", "tpc://127.0.0.1:0", "127.0.0.1:port"])
def test_no_address(address):
    with pytest.raises(BadInput, match="Give an address such as"):
        study_on(SimpleNamespace(address=address))


def test_no_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(BadInput, match="pip install"):
        study_on(SimpleNamespace(address="unused"))


@pytest.mark.long
def test_a_worker_with_another_dask_is_named(dask):
    older = "v.get_package_info = lambda names, real=v.get_package_info: real(names) | {'distributed': '2020.1'}"
    dask.worker(first=f"import distributed.versions as v; {older}")
    with pytest.raises(BadInput, match=r"has Python 3\.\d+ and Dask 2020\.1, but this study runs on"):
        study_on(dask)
