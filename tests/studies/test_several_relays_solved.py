"""`solve` and `study` with several relays, against `solve_relays` and against each other."""

import json

import numpy as np
import pytest
from programs import SHARED

from relaymarket import BadInput, load_scenario, run_study, solve_relays, solve_scenario
from relaymarket.study.values import read_vary

FADING = {"fading.model": "rayleigh"}


def grants_of(rows, scenario):
    """As rounds × relays × users."""
    grants = np.zeros((scenario.rounds, len(scenario.relays), len(scenario.names)))
    for row in rows:
        at = row["round"] - 1, list(scenario.relays).index(row["relay"]), scenario.names.index(row["name"])
        grants[at] = row["grant"]
    return grants


def arrays_of(scenario):
    a, b, d = (np.array(values) for values in zip(*scenario.channels(), strict=True))
    return a, b, d, [market.budget for market in scenario.markets]


@pytest.mark.slow
def test_solve_prints_each_relays_round_and_a_rival_lowers_the_price(cli):
    north, south = (json.loads(line) for line in cli("solve", "relays", "--json").stdout.splitlines())
    alone = json.loads(cli("solve", "relays", "--json", "--set", "relays=1").stdout)
    assert [(row["relay"], row["settled"]) for row in (north, south)] == [("north", True), ("south", True)]
    assert north["price"] < 0.6 * alone["price"]
    assert [user["rate"] for user in north["users"]] == pytest.approx([user["rate"] for user in south["users"]])


@pytest.mark.parametrize("negotiate", [False, True])
def test_each_round_is_the_equilibrium_of_its_channels(negotiate):
    scenario = load_scenario("relays", FADING | {"rounds": 2, "relay.price": "clearing", "relays.south.cost": 0.002})
    a, b, d, budgets = arrays_of(scenario)
    expected = solve_relays(a, b, budgets, "clearing", d=d, utility="rate", cost=[0, 0.002])
    rows = solve_scenario(scenario, negotiate=negotiate)
    assert all(row["settled"] for row in rows)
    assert grants_of(rows, scenario) == pytest.approx(expected.grants, abs=1e-5 * budgets[0])


def test_users_buy_only_from_the_relays_that_they_choose(tmp_path):
    strongest = solve_scenario(load_scenario("relays", {"buy_from": "strongest"}))
    assert [(row["relay"], row["name"]) for row in strongest] == [("north", "ada"), ("north", "ben"), ("south", "cleo")]
    (tmp_path / "mine.py").write_text("def untried(channels, last):\n    return [r for r in last if not last[r]][:1]\n")
    rows = solve_scenario(load_scenario("relays", {"buy_from": f"{tmp_path}/mine.py:untried", "rounds": 3}))
    assert [(row["round"], row["relay"]) for row in rows] == [(1, "north")] * 3 + [(2, "south")] * 3


def test_a_rule_that_learns_sees_each_round_once():
    class Falling:
        price = 0.004

        def __call__(self, a, b, budget):
            self.price /= 2
            return self.price

    rows = solve_scenario(load_scenario("relays", {"rounds": 2}), price=Falling)
    assert [row["price"] for row in rows if row["name"] == "ada"] == [0.002, 0.002, 0.001, 0.001]


@pytest.mark.needs("shared")
@pytest.mark.long
def test_three_nodes_of_a_measured_trace_reach_the_largest_sum_of_rates():
    cp = pytest.importorskip("cvxpy")

    grenoble = SHARED / "scenarios" / "grenoble.toml"
    nodes = {"relays.relay-2.node": 31, "relays.relay-3.node": 30}
    scenario = load_scenario(
        grenoble, {"relays": 3, **nodes, "utility": "rate", "relay.price": "clearing", "rounds": 3}
    )
    a, b, d, budgets = arrays_of(scenario)
    alone = load_scenario(grenoble, {"relay.node": 30, "rounds": 3})
    np.testing.assert_array_equal(b[:, 2], [channels.b for channels in alone.channels()])
    rows = solve_scenario(scenario)
    assert all(row["settled"] for row in rows) and grants_of(rows, scenario).any(axis=(0, 2)).all()
    for round in range(3):
        power = cp.Variable(a[round].shape, nonneg=True)
        ratio = np.divide(b[round], a[round], out=np.zeros(power.shape), where=a[round] > 0)
        scale = 1 + d[round] + a[round].sum(axis=0)  # The solver needs numbers near 1.
        lost = cp.sum(cp.multiply(a[round] / scale, cp.inv_pos(1 + cp.multiply(ratio, power))), axis=0)
        best = cp.Problem(cp.Maximize(cp.sum(cp.log(1 - lost))), [cp.sum(power, axis=1) <= budgets]).solve()
        rates = [row["rate"] for row in rows if (row["round"], row["relay"]) == (round + 1, "relay-1")]
        assert sum(rates) == pytest.approx((best + np.log(scale).sum()) / np.log(2), rel=1e-5)


def test_a_study_counts_each_users_rate_once():
    [row] = run_study("relays", "relays.south.x", [1.0], schemes="ksbs", trials=1)
    rows = solve_scenario(load_scenario("relays", {"relays.south.position": [1, -1]}))
    assert row["sum_rate"] == pytest.approx(sum(each["rate"] for each in rows if each["relay"] == "north"))
    assert row["revenue"] == pytest.approx(sum(each["payment"] for each in rows))
    assert row["price"] == pytest.approx(row["revenue"] / row["sold"])
    assert row["unsettled"] == 0


def test_a_study_of_one_of_the_relays_is_that_of_a_lone_relay():
    [lone] = run_study("fading", "utility", ["rate"], schemes="ksbs", trials=200)
    one, two = run_study("fading", "relays", [1, 2], schemes="ksbs", trials=200, utility="rate")
    assert one == pytest.approx(lone | {"value": 1, "unsettled": 0})
    assert two["sum_rate"] > one["sum_rate"] and two["price"] < one["price"]


@pytest.mark.parametrize("buy_from", ["all", "strongest"])
def test_trials_played_one_by_one_agree_with_a_batch(buy_from):
    study = {"schemes": "ksbs", "trials": 10, "overrides": FADING | {"users.ada.name": "zoe"}}
    [batch] = run_study("relays", "buy_from", [buy_from], **study)
    [single] = run_study("relays", "buy_from", [buy_from], **study, strategies={"ben": lambda channel, last: channel})
    assert single == pytest.approx(batch)


def test_relays_keep_schemes_of_their_own_and_unsettled_trials_are_counted(monkeypatch):
    monkeypatch.setattr("relay_game.competition.MOST_PASSES", 1)
    [row] = run_study("relays", "relays.south.scheme", ["even"], trials=7, overrides=FADING)
    assert (row["scheme"], row["unsettled"]) == ("ksbs+even", 7)
    with pytest.raises(BadInput, match="to one relay"):
        run_study("relays", "relays", [2], lying=True)


def test_vary_takes_positions():
    assert read_vary("relays.south.position=[0,1],[2.5, -1]") == ("relays.south.position", [[0, 1], [2.5, -1]])
