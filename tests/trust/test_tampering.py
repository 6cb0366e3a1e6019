import shutil
import sqlite3
import tracemalloc
from contextlib import closing

import pytest
from finished_runs import broken, edit, finished

from protocol.keys import make_keys
from relay_node.ledger.reader import ENTRY_COLUMNS, ROUND_COLUMNS
from relaymarket.results.folder import RunFolder

COLUMNS = [
    ("starts", "restart"),
    ("starts", "run"),
    ("entries", "round"),
    ("rounds", "seal"),
    ("rounds", "seal_signature"),
]
COLUMNS += [("rounds", column) for column in ROUND_COLUMNS.split(", ")]
COLUMNS += [("entries", column) for column in ENTRY_COLUMNS.split(", ")]


def changes(value):
    if isinstance(value, bytes):
        return [bytes([value[0] ^ 1]) + value[1:], value[:-1], "text"] if value else [bytes(64)]
    return (
        [value + "x", b"bytes"] if isinstance(value, str) else [value + 100, -1, value * (1 + 1e-15) + 1e-300, "text"]
    )


@pytest.mark.parametrize("keyed", [True, False])
def test_any_changed_value_is_reported_even_without_receipts(tmp_path, keyed):
    original = finished(tmp_path / "run", keyed=keyed)
    shutil.rmtree(original.receipts)
    assert broken(original) == set()
    ledger, tried = original.ledger.read_bytes(), 0
    for table, column in COLUMNS:
        for number in 3, 5:
            where = {"starts": "1", "rounds": f"round = {number}", "entries": f"round = {number} AND name = 'ben'"}[
                table
            ]
            with closing(sqlite3.connect(original.ledger)) as db:
                [(value,)] = db.execute(f"SELECT {column} FROM {table} WHERE {where}")
            for changed in changes(value):
                try:
                    with closing(sqlite3.connect(original.ledger)) as db, db:
                        db.execute(f"UPDATE {table} SET {column} = ? WHERE {where}", (changed,))
                except sqlite3.IntegrityError:
                    continue  # a key takes integers only
                assert {found for found, _, _ in broken(original)} & {number, None}, (table, column, changed)
                original.ledger.write_bytes(ledger)
                tried += 1
    assert tried > 150


@pytest.mark.parametrize("number", [1, 3, 5])
def test_a_removed_round_is_reported_and_only_receipts_show_the_last(tmp_path, number):
    folder = finished(tmp_path, keyed=True)
    edit(folder, *(f"DELETE FROM {table} WHERE round = {number}" for table in ("rounds", "entries")))
    assert (number, "ada", "round-removed") in broken(folder)
    shutil.rmtree(folder.receipts)
    assert broken(folder) == (set() if number == 5 else {(number, None, "round-removed")})


def test_only_receipts_show_an_acceptance_that_was_recorded_as_a_rejection(tmp_path):
    def lie(name, message):
        is_target = (name, message["type"], message.get("round")) == ("ben", "verdict", 2)
        return {**message, "accepted": False} if is_target else message

    folder = finished(tmp_path, meddle=lie, keyed=True)
    assert broken(folder) == {(2, "ben", "false-verdict")}
    shutil.rmtree(folder.receipts)
    assert broken(folder) == set()


def test_trusted_keys_overrule_the_folders(tmp_path, cli):
    folder = finished(tmp_path / "run", keyed=True)
    assert "the run's own keys" in cli("audit", "run").stdout
    make_keys(tmp_path / "trusted", ["ada", "ben"])
    assert {(1, None, "signature"), (1, "ada", "altered-report")} <= broken(folder, tmp_path / "trusted")


def test_a_run_without_keys_says_what_it_could_not_check_and_cannot_pass_for_a_signed_one(tmp_path, cli):
    finished(tmp_path / "run")
    assert "signatures could not be" in cli("audit", "run").stdout
    make_keys(tmp_path / "trusted", ["ada", "ben"])
    assert "round 1: signature" in cli("audit", "run", "--keys", "trusted", status=1).stdout


def test_another_runs_ledger_does_not_fit_the_receipts(tmp_path):
    folder = finished(tmp_path / "run")
    shutil.copy(finished(tmp_path / "other").ledger, folder.ledger)
    assert broken(folder) == {(None, None, "other-run")}


@pytest.mark.long
@pytest.mark.parametrize("file", ["ledger.sqlite", "keys/ada.pub"])
def test_cut_off_and_foreign_files(tmp_path, cli, file):
    path = finished(tmp_path / "run", keyed=True).path / file
    for content in path.read_bytes()[:-30], b"\x89PNG" * 1000:
        path.write_bytes(content)
        assert f"run/{file}" in cli("audit", "run", status=2).stderr


def test_a_folder_without_a_run(cli):
    assert "holds no run" in cli("audit", ".", status=2).stderr


@pytest.mark.long
def test_memory_does_not_grow_with_the_rounds(tmp_path, monkeypatch):
    monkeypatch.setattr("relaymarket.results.audit.rounds.PAGE_ROUNDS", 10)

    def peak(rounds):
        finished(tmp_path / str(rounds), rounds)
        tracemalloc.start()
        assert broken(RunFolder(tmp_path / str(rounds))) == set()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(1200) < peak(400) + 40_000  # 50 bytes a round would show
