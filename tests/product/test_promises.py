"""What a release offered stays: its API, and the files that it stored."""

import inspect
import shutil
from importlib.metadata import version
from pathlib import Path

from programs import accepted_by, rows

import relaymarket

STORED = Path(__file__).with_name("stored-v1")


def test_the_public_api():
    names = "BadInput Channel Outcome Round Settlement Unreachable run_relay run_user solve"
    assert [getattr(relaymarket, name).__name__ for name in relaymarket.__all__] == names.split()
    for function, parameters in {
        relaymarket.solve: "a b budget price",
        relaymarket.run_user: "connect name channel patience receipts keys on_settlement stop",
        relaymarket.run_relay: "bind power price users rounds interval deadline reprice_every ledger keys feed insecure "
        "on_round stop",
    }.items():
        assert list(inspect.signature(function).parameters) == parameters.split()


def test_version(cli):
    assert cli("--version").stdout == f"relaymarket {version('relaymarket')}\n"


def test_a_run_stored_in_the_first_formats_opens_audits_and_carries_on(nodes, cli, tmp_path):
    """Its secret keys were made for this test and guard nothing."""
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    expected = rows((STORED / "rounds.jsonl").read_text())
    for row, stored in zip(rows(cli("ledger", "ledger.sqlite", "--json").stdout), expected, strict=True):
        for user, stored_user in zip(row["users"], stored.pop("users"), strict=True):
            assert user.items() >= stored_user.items()
        assert row.items() >= stored.items()
    assert len(rows(cli("solve", "scenario.toml", "--json").stdout)) == 6

    relay = nodes.relay("--keys", "keys", "--ledger", "ledger.sqlite", "--rounds", 4, "--deadline", 60)
    users = [
        nodes.user(relay.address, name, "--keys", "keys", "--receipts", f"receipts/{name}.jsonl")
        for name in ("ada", "Zoë")
    ]
    assert [program.status() for program in (relay, *users)] == [0, 0, 0]
    assert relay.row(accepted_by("ada", "Zoë"))["round"] == 4
    assert rows(cli("audit", ".", "--json").stdout)[-1].items() >= {"passed": True, "rounds": 4, "receipts": 16}.items()
