"""An operator deletes, moves or overwrites a node's files while it runs."""

import re
import shutil
from pathlib import Path

import pytest
from market_in_memory import Market
from programs import accepted_by, rows

from relay_node.ledger.reader import LedgerReader
from relaymarket import BadInput
from relaymarket.results.audit.run import Audit
from relaymarket.results.folder import RunFolder
from user_node.receipts import SettleReceipt, read_receipts


def replace_with(other):
    def replace(path):
        shutil.copy(other, path.with_name("new"))
        path.with_name("new").replace(path)

    return replace


MISTAKES = {
    "delete": lambda path, other: path.unlink(),
    "move": lambda path, other: path.rename(path.with_name("moved")),
    "replace": lambda path, other: replace_with(other)(path),
    "overwrite": lambda path, other: shutil.copyfile(other, path),
    "empty": lambda path, other: path.write_bytes(b""),
    "delete the folder": lambda path, other: shutil.rmtree(path.parent),
}
LEDGER_MISTAKES = [(mistake, suffix) for mistake in MISTAKES for suffix in ("", "-wal")]
LEDGER_MISTAKES += [("delete", "-shm"), ("delete", ".lock")]


@pytest.fixture(scope="module")
def other_run(tmp_path_factory):
    with Market(tmp_path_factory.mktemp("other"), ["ada"], seed=9) as market:
        market.run(2)
    return market.folder


def saved_in(error):
    return Path(re.search(r"saved in (\S+)\. ", str(error))[1])


def numbers_in(ledger):
    with LedgerReader(ledger) as reader:
        reader.check_whole()
        return [record.round for record in reader.rounds()]


@pytest.mark.parametrize(("mistake", "suffix"), LEDGER_MISTAKES)
def test_the_relay_stops_before_another_charge_and_saves_every_round(tmp_path, other_run, mistake, suffix):
    with Market(tmp_path / "run", ["ada", "ben"]) as market:
        market.run(20)
        market.wait(0.0015)
        for process in market.users.values():
            process.receipts._reader.close()
            process.receipts._reader = None  # Only the relay is on trial here.
        MISTAKES[mistake](Path(f"{market.folder.ledger}{suffix}"), other_run.ledger)
        with pytest.raises(BadInput, match="while the relay ran") as stopped:
            market.run(1)
    assert numbers_in(saved_in(stopped.value)) == list(range(1, 21))
    assert max(settle["round"] for settle in market.sent("settle")) == 20
    if not suffix and mistake in ("replace", "overwrite"):
        assert numbers_in(market.folder.ledger) == [1, 2], "the operator's file is left as it is"
    if (mistake, suffix) == ("move", ""):
        assert len(numbers_in(tmp_path / "run" / "moved")) == 20
    if suffix and mistake in ("delete", "move", "replace"):
        assert len(numbers_in(market.folder.ledger)) == 20


def test_a_long_ledger_is_saved_whole_and_a_touch_or_a_reader_is_no_alarm(tmp_path):
    with Market(tmp_path, ["ada"]) as market:
        for _ in range(3):
            market.run(200)
            for path in tmp_path.glob("ledger*"):
                path.touch()
            assert numbers_in(market.folder.ledger)[-1] == len(market.rounds)
        market.folder.ledger.unlink()
        with pytest.raises(BadInput) as stopped:
            market.run(1)
    saved_in(stopped.value).rename(market.folder.ledger)
    assert len(numbers_in(market.folder.ledger)) == 600
    assert list(Audit(market.folder).findings()) == []


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_user_stops_before_it_accepts_again_and_saves_what_it_can(tmp_path, other_run, mistake):
    with Market(tmp_path, ["ada"]) as market:
        market.run_until(lambda: len(market.seen["ada"]) == 5)
        path = market.folder.receipts_of("ada")
        kept = list(read_receipts(path))
        MISTAKES[mistake](path, other_run.receipts_of("ada"))
        with pytest.raises(BadInput, match="while the user ran") as stopped:
            market.run(1)
    assert len(market.sent("verdict")) == 5
    if mistake not in ("overwrite", "empty"):
        assert list(read_receipts(saved_in(stopped.value))) == kept


@pytest.mark.long
def test_real_nodes_exit_2_also_while_idle_and_carry_on_from_what_was_saved(nodes, cli, tmp_path):
    relay = nodes.relay("--ledger", "ledger.sqlite", "--deadline", 60, interval=1000)
    user = nodes.user(relay.address, "ada", "--receipts", "receipts/ada.jsonl")
    user.row()
    (tmp_path / "ledger.sqlite").unlink()
    (tmp_path / "receipts" / "ada.jsonl").unlink()
    assert (relay.status(), user.status()) == (2, 2)
    (tmp_path / "ledger.rescued.sqlite").rename(tmp_path / "ledger.sqlite")
    relay = nodes.relay("--ledger", "ledger.sqlite", "--deadline", 60, "--rounds", 2)
    user = nodes.user(relay.address, "ada", "--receipts", "receipts/ada.rescued.jsonl")
    assert (relay.status(), user.status()) == (0, 0)
    assert rows(cli("audit", ".", "--json").stdout)[-1].items() >= {"passed": True, "rounds": 2, "receipts": 4}.items()


def test_a_second_start_of_a_user_exits_2_and_does_not_disturb_the_first(nodes, tmp_path):
    relay = nodes.relay()
    first = nodes.user(relay.address, "ada", "--receipts", "ada.jsonl")
    first.row()
    second = nodes.user(relay.address, "ada", "--receipts", "ada.jsonl")
    assert second.status() == 2
    assert "another process is writing the receipts" in second.log[-1]
    relay.next_row(accepted_by("ada"))
    assert not any("joined again" in line for line in relay.log)
    first.terminate()
    assert first.status() == 130
    settled = [receipt.round for receipt in read_receipts(tmp_path / "ada.jsonl") if isinstance(receipt, SettleReceipt)]
    assert len(settled) == len(set(settled))


def test_a_ledger_without_its_log_is_never_taken_for_whole(tmp_path, caplog):
    with Market(tmp_path / "run", ["ada"]) as market:
        market.run(5)
        shutil.copytree(tmp_path / "run", tmp_path / "part", ignore=shutil.ignore_patterns("*-wal", "*-shm"))
        assert len(numbers_in(market.folder.ledger)) == 5
    assert len(numbers_in(market.folder.ledger)) == 5
    assert "-wal" not in caplog.text
    findings = list(Audit(RunFolder.open(tmp_path / "part")).findings())
    assert {finding.rule for finding in findings} == {"round-removed"}
    assert "ledger.sqlite-wal is missing" in caplog.text


@pytest.mark.long
def test_a_user_says_when_its_relay_has_gone_back_to_an_older_copy(nodes, tmp_path):
    def play(last):
        relay = nodes.relay("--ledger", "ledger.sqlite", "--deadline", 60, "--rounds", last)
        user = nodes.user(relay.address, "ada", "--receipts", "ada.jsonl")
        assert (relay.status(), user.status()) == (0, 0)
        return "\n".join(user.log)

    play(1)
    shutil.copy(tmp_path / "ledger.sqlite", tmp_path / "older")
    assert "lost rounds" not in play(5)
    (tmp_path / "older").replace(tmp_path / "ledger.sqlite")
    assert "has settled round 5. Its ledger has lost rounds" in play(6)


def test_a_rescued_ledger_beside_the_one_that_is_read_is_named(tmp_path, other_run, caplog):
    for name in "ledger.sqlite", "ledger.rescued.sqlite":
        shutil.copy(other_run.ledger, tmp_path / name)
    RunFolder.open(tmp_path)
    assert "and not ledger.rescued.sqlite" in caplog.text
