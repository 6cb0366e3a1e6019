"""What a release offered stays: its API, and the files that it stored."""

import inspect
import shutil
from importlib.metadata import version
from pathlib import Path

import pytest
from programs import accepted_by, rows

import relaymarket

STORED = Path(__file__).with_name("stored-v1")


def test_the_public_api():
    names = "BadInput Channel Outcome Round Scenario Settlement Unreachable"
    names += " as_price_rule load_scenario market_env relay_env"
    names += " run_relay run_study run_user solve solve_relays solve_scenario"
    assert [getattr(relaymarket, name).__name__ for name in relaymarket.__all__] == names.split()
    for function, parameters in {
        relaymarket.solve: "a b budget price scheme d utility relaying weights cost negotiate context",
        relaymarket.run_user: "connect name channel patience receipts keys on_settlement stop "
        "scheme price strategy open_book air record trace utility relaying weight tolerance_db negotiate buy_from",
        relaymarket.run_relay: "bind power price users rounds interval deadline reprice_every ledger keys feed "
        "insecure on_round stop scheme open_book feed_users air radio record trace ready carry "
        "utility relaying cost negotiate",
    }.items():
        assert list(inspect.signature(function).parameters) == parameters.split()


@pytest.mark.parametrize("name", [name for name in relaymarket.__all__ if name not in ("BadInput", "Unreachable")])
def test_a_public_signature_can_be_inspected(name):
    assert inspect.signature(getattr(relaymarket, name)).parameters


def test_version(cli):
    assert cli("--version").stdout == f"relaymarket {version('relaymarket')}\n"


@pytest.mark.long
@pytest.mark.parametrize("run", ["signed", "unsigned"])
def test_a_run_stored_in_the_first_formats_opens_whole(cli, tmp_path, run):
    shutil.copytree(STORED / run, tmp_path, dirs_exist_ok=True)
    expected = rows((tmp_path / "rounds.jsonl").read_text())
    for row, stored in zip(rows(cli("ledger", "ledger.sqlite", "--json").stdout), expected, strict=True):
        for user, stored_user in zip(row["users"], stored.pop("users"), strict=True):
            assert user.items() >= stored_user.items()
        assert row.items() >= stored.items()
    solved = rows(cli("solve", "scenario.toml", "--json").stdout)
    assert [row["price"] for row in solved] == pytest.approx([row["price"] for row in expected], rel=1e-12)
    assert rows(cli("audit", ".", "--json").stdout)[-1].items() >= {"passed": True, "rounds": 2, "receipts": 8}.items()


def test_nodes_carry_on_from_the_first_formats(nodes, cli, tmp_path):
    shutil.copytree(STORED / "unsigned", tmp_path, dirs_exist_ok=True)
    relay = nodes.relay("--ledger", "ledger.sqlite", "--rounds", 3, "--deadline", 60)
    users = [nodes.user(relay.address, name, "--receipts", f"receipts/{name}.jsonl") for name in ("ada", "ben")]
    assert [program.status() for program in (relay, *users)] == [0, 0, 0]
    assert relay.row(accepted_by("ada", "ben"))["round"] == 3
    assert rows(cli("audit", ".", "--json").stdout)[-1].items() >= {"passed": True, "rounds": 3, "receipts": 12}.items()
