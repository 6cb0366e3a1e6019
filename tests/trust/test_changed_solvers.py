"""Users and the audit against a relay whose `relay_game` has been changed, as a researcher would change it."""

import os
import shutil

import pytest
from programs import ROOT, rows

pytestmark = pytest.mark.slow

DEMO = "demo", "fading", "--rounds", 4, "--interval", 0, "--deadline", 60, "--processes", 1, "--out", "run", "--json"


@pytest.fixture
def schemes(tmp_path, monkeypatch):
    """The folder of schemes in a copy of `relay_game`, which every command of the test then runs."""
    shutil.copytree(ROOT / "relay_game", tmp_path / "changed/relay_game")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "changed"), prepend=os.pathsep)
    return tmp_path / "changed/relay_game/schemes"


@pytest.fixture
def copy_of_vcg(schemes):
    (schemes / "twin.py").write_text((schemes / "vcg.py").read_text().replace('"vcg"', '"twin"'))


def users_of(done):
    return [user for row in rows(done.stdout) for user in row["users"]]


@pytest.mark.long
@pytest.mark.parametrize(
    "flags",
    [
        ["--price", "0.5x", "--reprice-every", 3],
        ["--price", 0.15, "--reprice-every", 2, "--open-book"],
        ["--price", "relaymarket.examples.rules:LearningPrice", "--open-book"],
    ],
    ids=str,
)
def test_a_copy_of_vcg_under_another_name_trades_as_vcg_does(cli, copy_of_vcg, flags):
    traded = users_of(cli(*DEMO, "--scheme", "twin", *flags))
    assert {user["verdict"] for user in traded} == {"accepted"}
    flags = [flag for flag in flags if flag != "--open-book"]
    solved = users_of(cli("solve", "fading", "--rounds", 4, "--scheme", "vcg", "--json", *flags))
    assert [user["payment"] for user in traded] == pytest.approx([user["payment"] for user in solved], rel=1e-12)
    cli("audit", "run")
    cli("audit", "run/receipts/ada.jsonl")


def test_a_user_that_takes_any_scheme_accepts_the_copy(nodes, copy_of_vcg):
    relay = nodes.relay("--scheme", "twin", "--price", 0.001, "--rounds", 1, "--deadline", 60)
    assert nodes.user(relay.address, "ada", "--scheme", "any").row()["verdict"] == "accepted"


@pytest.mark.long
def test_a_relay_that_cheats_under_the_copy_is_still_caught(cli, copy_of_vcg):
    traded = users_of(cli(*DEMO, "--scheme", "twin", "--open-book", "--cheat", "short-grant", status=1))
    assert {user["rule"] for user in traded} == {"allocation"}
    assert "allocation" in cli("audit", "run", status=1).stdout


WRONG_NASH = """
from relay_game.schemes import ksbs

SCHEME = SCHEME._replace(allocate=lambda market: Allocation(ksbs.allocate(market).grants))
"""


@pytest.mark.long
@pytest.mark.parametrize("open_book", [False, True])
def test_a_wrong_nash_is_caught_by_an_open_book_and_by_the_audit(cli, schemes, open_book):
    # These grants sell the whole budget and give nobody more than its ideal, so no user can fault them alone.
    with (schemes / "nash.py").open("a") as source:
        source.write(WRONG_NASH)
    flags = ["--open-book"] * open_book
    traded = users_of(cli(*DEMO, "--scheme", "nash", "--price", "0.1x", *flags, status=int(open_book)))
    assert {user.get("rule") for user in traded} - {None} == ({"allocation"} if open_book else set())
    *findings, _ = rows(cli("audit", "run", "--json", status=1).stdout)
    assert {finding["rule"] for finding in findings} == {"allocation"}
