import subprocess
from pathlib import Path

import pytest
from programs import RELAYMARKET, SHARED, rows

from relaymarket.results.solved_rounds import solved_rounds
from relaymarket.scenario import load


def assert_same_rounds(got, expected_file):
    for row, expected in zip(got, rows(expected_file.read_text()), strict=True):
        for user, expected_user in zip(row.pop("users"), expected.pop("users"), strict=True):
            assert user.pop("name") == expected_user.pop("name")
            assert (user.pop("true_a"), user.pop("true_b")) == (user["a"], user["b"])
            assert user == pytest.approx(expected_user, rel=1e-9, abs=0)
        assert row.pop("profit") == row["revenue"]
        assert row == pytest.approx(expected, rel=1e-9, abs=0)


def test_the_papers_static_network(cli):
    assert_same_rounds(rows(cli("solve", "static", "--json").stdout), Path(__file__).with_name("static.expected.jsonl"))


@pytest.mark.long
@pytest.mark.needs("shared")
@pytest.mark.parametrize("name", ["grenoble", "shepherd"])
def test_measured_channels(cli, name):
    done = cli("solve", SHARED / "scenarios" / f"{name}.toml", "--json")
    assert_same_rounds(rows(done.stdout), SHARED / "scenarios" / f"{name}.expected.jsonl")
    assert not done.stderr


def solved(*arguments):
    return [row.as_json() for row in solved_rounds(*arguments)]


def test_flags_override_the_scenario(cli):
    flags = "--power", 7, "--price", "0.5x", "--rounds", 3, "--seed", 5, "--reprice-every", 2
    keys = {"relay.power": 7, "relay.price": "0.5x", "rounds": 3, "fading.seed": 5, "relay.reprice_every": 2}
    assert rows(cli("solve", "fading", "--json", *flags).stdout) == solved(load("fading", keys))


def test_a_users_table_in_dbm_shows_as_a_table(cli, write):
    write("u.csv", "name,power_dbm,gain_to_relay_db,gain_from_relay_db\nlone,0,-90,-90\n")
    shown = cli("solve", "u.csv", "--noise-dbm", -90, "--power-dbm", 0, "--price", 0, "--scheme", "even").stdout
    assert ["lone", "1", "1", "0", "0.415"] in [line.split() for line in shown.splitlines()]  # log2(1 + 1/3)
    assert "even: sum-rate 0.415, rate spread 0" in shown


def test_a_stale_price_is_held_and_makes_the_users_bargain():
    stale, fresh = (solved(load("stale-price", keys)) for keys in ({}, {"relay.reprice_every": 1}))
    assert [row["price"] for row in stale] == [fresh[0]["price"]] * 3 + [fresh[3]["price"]] * 3
    assert stale[0]["k"] == stale[3]["k"] == 1
    assert max(stale[1]["k"], stale[2]["k"]) < 0.9


def test_the_rival_schemes():
    [even], [best] = (solved(load("static", {"relay.power": 33}), scheme) for scheme in ("even", "sum-rate"))
    assert [user["grant"] for user in even["users"]] == [min(user["ideal"], 11) for user in even["users"]]
    assert [user["grant"] for user in best["users"]] == pytest.approx([0, 6.93, 26.07], abs=0.005)
    assert best["sum_rate"] == pytest.approx(0.4002, abs=5e-5)


def test_a_market_in_which_nobody_buys_is_a_round():
    [row] = solved(load("static", {"relay.price": 1}))
    assert (row["k"], row["sold"], row["revenue"]) == (1, 0, 0)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["users"], "--power or --power-db"),
        (["static", "--power", 1, "--power-db", 1], "Give only one"),
        (["static", "--power", "nan"], "nan is not finite"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(cli, args, message):
    done = cli("solve", *args, status=2)
    assert message in done.stderr and done.stderr.count("\n") == 1 and not done.stdout


def test_a_closed_pipe_ends_an_endless_run_quietly():
    command = [*RELAYMARKET, "solve", "fading", "--rounds", str(10**12)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as solving:
        assert solving.stdout.readline().startswith(b"Round 1")
        solving.stdout.close()
        assert not solving.stderr.read()
    assert solving.returncode == 141
