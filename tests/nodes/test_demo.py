import os
import select
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
from programs import PATIENCE, RELAYMARKET, ROOT, SHARED, rows

from relaymarket import BadInput
from relaymarket.demo import launch, options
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


@pytest.mark.slow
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


@pytest.mark.skipif(not hasattr(os, "pidfd_open"), reason="watches processes as only Linux can")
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
    watches = [os.pidfd_open(pid) for pid in children]
    try:
        assert len(children) == 3
        os.kill({"demo": demo.pid, "group": -demo.pid, "relay": children[0], "user": children[1]}[victim], blow)
        assert demo.status() == status
        assert all(select.select([watch], [], [], PATIENCE)[0] for watch in watches)
        assert list(tmp_path.iterdir()) == []
        assert status != 3 or "was killed by signal 9" in demo.log[-1]
    finally:
        for watch in watches:
            with suppress(ProcessLookupError):
                signal.pidfd_send_signal(watch, signal.SIGKILL)
            os.close(watch)


def test_more_processes_than_fit_in_memory_are_refused_before_any_starts(tmp_path, monkeypatch):
    monkeypatch.setattr(options, "MEMORY_EACH", 1e15)
    with pytest.raises(BadInput, match="--processes"):
        launch.run_demo(load("static"), options.Options(out=tmp_path / "run"), print)
    assert not (tmp_path / "run").exists()
