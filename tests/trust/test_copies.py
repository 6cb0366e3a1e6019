"""A ledger is copied while its relay runs, and copies are audited where nothing can be written."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
from programs import ROOT, rows

from protocol.errors import BadInput
from relay_node.ledger.reader import LedgerReader
from relaymarket.results.ledger_copy import copy_ledger

# Root may write anywhere, so it becomes nobody. The code is imported first, since nobody may not reach it.
AUDIT_WITHOUT_RIGHTS = """
import os
from pathlib import Path
from relaymarket.results.audit.run import Audit
from relaymarket.results.folder import RunFolder

def rounds_in(path):
    audit = Audit(RunFolder.open(path))
    assert list(audit.findings()) == []
    return audit.rounds

rounds_in(Path("warm-up"))
if os.geteuid() == 0:
    os.chroot(".")
    os.setgid(65534)
    os.setuid(65534)
for path in sorted(Path("copies").iterdir()):
    assert not os.access(path, os.W_OK)
    print(path.name, rounds_in(path))
"""


@pytest.mark.long
def test_a_busy_ledger_is_copied_whole(nodes, cli, tmp_path):
    relay = nodes.relay("--ledger", "ledger.sqlite", "--deadline", 60, interval=0)
    nodes.user(relay.address, "ada")
    relay.row(lambda row: row["round"] >= 50)
    [said] = rows(cli("ledger", "ledger.sqlite", "--copy", "copy/ledger.sqlite", "--json").stdout)
    relay.row(lambda row: row["round"] > said["rounds"])
    relay.kill()

    assert [path.name for path in (tmp_path / "copy").iterdir()] == ["ledger.sqlite"]
    with LedgerReader(tmp_path / said["copy"]) as copy:
        assert [record.as_row() for record in copy.rounds()] == relay.rows[: said["rounds"]]
    assert said["rounds"] >= 50
    assert f"audit of {said['rounds']} rounds and 0 receipts passed" in cli("audit", "copy").stdout


@pytest.mark.slow
def test_every_kind_of_copy_is_audited_in_a_read_only_folder(nodes, tmp_path):
    relay = nodes.relay("--ledger", "ledger.sqlite", "--deadline", 60, interval=600)
    nodes.user(relay.address, "ada")
    relay.row()
    relay.kill()
    relay.wait()

    # After the kill, the one round is only in the write-ahead log.
    copies = {name: tmp_path / "copies" / name for name in ("backup", "ours", "with-index", "with-log")}
    for path in *copies.values(), tmp_path / "warm-up":
        path.mkdir(parents=True)
    for name, endings in ("with-log", ["", "-wal"]), ("with-index", ["", "-wal", "-shm"]):
        for ending in endings:
            shutil.copy(tmp_path / f"ledger.sqlite{ending}", copies[name])
    with LedgerReader(tmp_path / "ledger.sqlite") as ledger:
        copy_ledger(ledger, copies["ours"])
        copy_ledger(ledger, tmp_path / "warm-up")
        with closing(sqlite3.connect(copies["backup"] / "ledger.sqlite")) as backup:
            ledger.copy_into(backup)  # as `sqlite3 .backup` does, which leaves the copy expecting a log
    tmp_path.chmod(0o755)
    for path in (tmp_path / "copies").rglob("*"):
        path.chmod(0o555 if path.is_dir() else 0o444)

    printed = subprocess.check_output([sys.executable, "-c", AUDIT_WITHOUT_RIGHTS], cwd=tmp_path, text=True)
    assert printed.splitlines() == [f"{name} 1" for name in copies]


@pytest.mark.parametrize("taken", ["copy.sqlite", "copy.sqlite-wal"])
def test_a_copy_replaces_nothing(tmp_path, taken):
    (tmp_path / taken).write_text("mine")
    stored = LedgerReader(ROOT / "tests/product/stored-v1/signed/ledger.sqlite")
    with stored, pytest.raises(BadInput, match=f"{taken} exists"):
        copy_ledger(stored, tmp_path / "copy.sqlite")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(taken, "mine")]
