"""Each release's nodes, kit and stored runs, each against today's code."""

import shutil
import sqlite3
from contextlib import closing

import pytest
from programs import RELAYMARKET, accepted_by, free_address, rows
from release.conftest import FIRST, SECOND

from protocol.keys import make_keys

pytestmark = pytest.mark.slow

CHANNELS = {"ada": ("--a", 9, "--b", 0.7), "ben": ("--a", 4, "--b", 0.9)}

# The relay and its users are given the same flags. The rules are those of the release's examples.
TERMS_OF_THE_SECOND = {
    "open book": ("--open-book", "--scheme", "nash"),
    "vcg": ("--scheme", "vcg"),
    "rule": ("--open-book", "--scheme", "rules.py:proportional"),
}


def trade(nodes, rounds, relay_program, user_programs, flags=("--keys", "keys")):
    """Runs the market in the test's folder up to round `rounds`, and returns the rows that the relay printed."""
    terms = "--price", "0.5x", "--users", 2, "--rounds", rounds, "--deadline", 60
    relay = nodes.relay(*terms, "--ledger", "ledger.sqlite", *flags, program=relay_program)
    users = {}
    for (name, channel), program in zip(CHANNELS.items(), user_programs, strict=True):
        receipts = "--receipts", f"receipts/{name}.jsonl"
        users[name] = nodes.user(relay.address, name, *receipts, *flags, channel=channel, program=program)
    assert [program.status() for program in (relay, *users.values())] == [0, 0, 0]

    assert relay.rows and all(map(accepted_by(*CHANNELS), relay.rows))
    for place, user in enumerate(users.values()):
        charged = [(row["round"], row["users"][place]["charged"]) for row in relay.rows]
        assert [(row["round"], row["charged"]) for row in user.rows] == charged
    return relay.rows


def audited(cli, *flags):
    summary = rows(cli("audit", ".", "--json", *flags).stdout)[-1]
    return summary["passed"], summary["rounds"], summary["receipts"]


def assert_same_rounds(today, then):
    """A row may have gained fields since, but has lost or changed none."""
    for row, old_row in zip(today, then, strict=True):
        assert {**row, "users": None}.items() >= {**old_row, "users": None}.items()
        for user, old_user in zip(row["users"], old_row["users"], strict=True):
            assert user.items() >= old_user.items()


def seals(path):
    with closing(sqlite3.connect(path)) as db:
        return db.execute("SELECT seal, seal_signature FROM rounds ORDER BY round").fetchall()


@pytest.mark.long
def test_a_released_user_trades_with_our_relay_beside_one_of_ours(released, nodes, cli, tmp_path):
    make_keys(tmp_path / "keys", CHANNELS)
    assert len(trade(nodes, 3, RELAYMARKET, [released, RELAYMARKET])) == 3
    assert audited(cli) == (True, 3, 12)


@pytest.mark.long
def test_our_users_trade_with_a_released_relay_and_the_release_reads_their_receipts(
    released, released_cli, nodes, cli, tmp_path
):
    make_keys(tmp_path / "keys", CHANNELS)
    assert len(trade(nodes, 3, released, [RELAYMARKET, RELAYMARKET])) == 3
    assert audited(cli) == (True, 3, 12)
    assert "3 rounds and 12 receipts passed" in released_cli("audit", ".")


@pytest.mark.parametrize(
    "keys", [("--keys", "keys"), pytest.param((), marks=pytest.mark.long)], ids=["signed", "unsigned"]
)
def test_a_released_run_is_read_unchanged_and_carried_on(released, released_cli, nodes, cli, tmp_path, keys):
    if keys:
        released_cli("keys", "keys", *CHANNELS)
    ledger = tmp_path / "ledger.sqlite"
    before = trade(nodes, 2, released, [released, released], keys)
    stored, old_seals = ledger.read_bytes(), seals(ledger)
    assert audited(cli) == (True, 2, 8)
    assert ledger.read_bytes() == stored

    after = trade(nodes, 4, RELAYMARKET, [RELAYMARKET, RELAYMARKET], keys)
    assert [row["round"] for row in after] == [3, 4]
    assert seals(ledger)[:2] == old_seals
    assert_same_rounds(rows(cli("ledger", ".", "--json").stdout), before + after)
    assert audited(cli) == (True, 4, 16)


@pytest.mark.long
@pytest.mark.parametrize("release", [SECOND])
@pytest.mark.parametrize("terms", TERMS_OF_THE_SECOND.values(), ids=TERMS_OF_THE_SECOND)
def test_nodes_change_release_in_the_middle_of_a_run(released, released_source, nodes, cli, tmp_path, terms):
    make_keys(tmp_path / "keys", CHANNELS)
    shutil.copy(released_source / "relaymarket/examples/rules.py", tmp_path)
    flags = "--keys", "keys", *terms
    before = trade(nodes, 2, released, [released, RELAYMARKET], flags)
    after = trade(nodes, 4, RELAYMARKET, [RELAYMARKET, released], flags)

    assert [row["round"] for row in after] == [3, 4]
    for field in "grant", "charged":
        then = [user[field] for user in before[0]["users"]]
        assert [user[field] for user in after[0]["users"]] == pytest.approx(then, rel=1e-9)
    assert_same_rounds(rows(cli("ledger", ".", "--json").stdout), before + after)
    own_rule = terms[-2:] if "rules.py" in terms[-1] else ()
    assert audited(cli, *own_rule) == (True, 4, 16)


@pytest.mark.long
@pytest.mark.parametrize("release", [SECOND])
@pytest.mark.parametrize("old", ["air", "relay"])
def test_a_signal_is_relayed_between_releases(released, nodes, cli, tmp_path, old):
    make_keys(tmp_path / "keys", ["near", "far"])
    programs = {"air": RELAYMARKET, "relay": RELAYMARKET, "near": RELAYMARKET, "far": released, old: released}
    air = free_address()
    nodes.start(*programs["air"], "air", "strong-links", "--bind", air, "--keys", "keys")
    on_air = "--air", air, "--keys", "keys"
    relay = nodes.relay(*on_air, "--users", 2, "--deadline", 60, "--ledger", "ledger.sqlite", program=programs["relay"])
    users = [nodes.user(relay.address, name, channel=on_air, program=programs[name]) for name in ("near", "far")]

    for user in users:
        user.row(lambda row: row.get("delivery") == "met")
    relay.row(accepted_by("near", "far"))
    relay.terminate()
    relay.status()
    assert audited(cli)[0]


@pytest.mark.long
@pytest.mark.parametrize("release", [SECOND])
@pytest.mark.parametrize(
    "market",
    [
        "fading --open-book --scheme vcg",
        "fading --scheme rules.py:proportional --price rules.py:LearningPrice --set users.ada.strategy=rules.py:shade",
        "strong-links --radio numpy --record",
    ],
    ids=["open book and vcg", "rules", "radio"],
)
def test_a_released_demo_with_extensions_is_read_whole(released_cli, released_source, cli, tmp_path, market):
    shutil.copy(released_source / "relaymarket/examples/rules.py", tmp_path)
    flags = "--rounds", 3, "--processes", 1, "--deadline", 60, "--out", "run", "--json"
    released_cli("demo", *market.split(), *flags)

    assert_same_rounds(rows(cli("ledger", "run", "--json").stdout), rows(released_cli("ledger", "run", "--json")))
    verdict = rows(released_cli("audit", "run", "--json"))[-1]
    assert rows(cli("audit", "run", "--json").stdout)[-1].items() >= verdict.items()
    assert rows(cli("report", "run", "--json").stdout)[0].items() >= {"passed": True, "rounds": 3}.items()
    solve = "solve", "run/scenario.toml", "--json"
    revenues = [row["revenue"] for row in rows(released_cli(*solve))]
    assert [row["revenue"] for row in rows(cli(*solve).stdout)] == pytest.approx(revenues, rel=1e-12)


@pytest.mark.long
def test_a_released_demo_is_audited_reported_and_solved_again(released_cli, cli):
    flags = "--processes", 1, "--deadline", 60, "--out", "run", "--json"
    ran = rows(released_cli("demo", "stale-price", *flags))
    assert rows(cli("report", "run", "--json").stdout)[0].items() >= {"passed": True, "rounds": len(ran)}.items()
    assert_same_rounds(rows(cli("ledger", "run", "--json").stdout), rows(released_cli("ledger", "run", "--json")))
    solved = rows(cli("solve", "run/scenario.toml", "--json").stdout)
    assert [row["revenue"] for row in solved] == pytest.approx([row["revenue"] for row in ran], rel=1e-12)


@pytest.mark.long
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("role", ["relay", "user"])
def test_our_kit_passes_the_released_nodes_strictly(release, released, cli, role):
    results = rows(cli("conform", role, "--strict", "--json", "--", *released, role).stdout)
    not_passed = [result for result in results if result["outcome"] != "passed"]
    assert all("does not offer" in result["reason"] for result in not_passed)
    assert not_passed or release != FIRST
    assert {result["outcome"] for result in results if result["id"].startswith("random/")} == {"passed"}


@pytest.mark.long
@pytest.mark.timeout(1200)
@pytest.mark.parametrize(
    ("release", "role", "cases"),
    [(FIRST, "relay", 82), (FIRST, "user", 109), (SECOND, "relay", 161), (SECOND, "user", 177)],
)
def test_the_released_kit_passes_our_nodes(released_cli, role, cases):
    ours = "env", "-u", "PYTHONPATH", *RELAYMARKET, role
    flags = "--strict", "--json", "--jobs", 6, "--time-scale", 3
    results = rows(released_cli("conform", role, *flags, "--", *ours))
    assert len({result["id"] for result in results}) == cases
    assert [result for result in results if result["outcome"] != "passed"] == []
