"""Utilities, weights, the cost and the book, in `solve` and in studies."""

import numpy as np
import pytest
from programs import rows

from relaymarket import load_scenario, run_study, solve, solve_scenario
from relaymarket.paper import utilities


def greedy(a, b, budget, price):
    return np.full(len(a), budget / len(a)), 100 * a + 1


def test_a_users_table_with_weights(cli, tmp_path):
    (tmp_path / "users.csv").write_text("name,a,b,d,Weight\nben,9,0.5,1,2.5\nada,4,1,0.5,\n")
    flags = "--power", 10, "--utility", "rate", "--relaying", "df", "--cost", 0.01
    [row] = rows(cli("solve", "users.csv", *flags, "--json").stdout)
    outcome = solve([9, 4], [0.5, 1], 10, d=[1, 0.5], utility="rate", relaying="df", weights=[2.5, 1], cost=0.01)
    assert row["profit"] == pytest.approx(row["revenue"] - 0.01 * row["sold"]) == outcome.profit
    for user, weight, grant in zip(row["users"], [2.5, 1], outcome.grants, strict=True):
        assert user["grant"] == pytest.approx(grant)
        assert user["utility"] == pytest.approx(weight * user["rate"] - user["payment"])


def test_a_scheme_finds_its_users_by_name_when_one_passes():
    seen = []

    def only_cleo(a, b, budget, price, market):
        seen.append((market.round, market.names, market.last and market.last.names))
        return np.where(np.array(market.names) == "cleo", market.ideal(price), 0)

    scenario = load_scenario("rate", {"rounds": 2})
    results = solve_scenario(scenario, scheme=only_cleo, price=0.001, strategies={"ada": lambda channel, last: None})
    assert {row["name"] for row in results if row["grant"]} == {"cleo"}
    assert seen == [(1, ("ben", "cleo"), None), (2, ("ben", "cleo"), ("ben", "cleo"))]


def test_grants_that_users_would_reject_are_counted(caplog):
    solve_scenario(load_scenario("fading", {"rounds": 2}), scheme=greedy)
    assert "would reject 6 grants" in caplog.text
    results = run_study("rate", "users", [3], schemes=["ksbs", greedy], trials=20)
    assert [row["rejected"] for row in results] == [0, 3]
    assert "would reject up to 3 grants" in caplog.text


def test_a_study_agrees_with_solve():
    overrides = {"users.far.weight": 3, "relay.price": "0.2x"}
    [row] = run_study("df", "relay.cost", [0.01], schemes="ksbs", trials=2, overrides=overrides)
    users = solve_scenario(load_scenario("df", overrides | {"relay.cost": 0.01}))
    assert row["profit"] == pytest.approx(users[0]["profit"])
    assert row["sum_rate"] == pytest.approx(sum(user["rate"] for user in users))
    alone = np.dot([3, 1, 1], np.log2([1.2, 1.5, 11]))
    assert row["surplus"] == pytest.approx(sum(user["utility"] for user in users) - alone)


def test_no_lie_pays_in_the_auction():
    bargain, auction = run_study("rate", "users", [3], schemes="ksbs,vcg", lying=True, trials=10)
    assert bargain["lying_gain"] > 0.01
    assert auction["lying_gain"] == 0


@pytest.mark.slow
def test_a_utility_travels_to_workers(monkeypatch):
    monkeypatch.setattr("relaymarket.study.run.WORTH_WORKERS", 0)
    values = ["rate", lambda snr: np.log2(1 + snr)]
    built_in, own = run_study("rate", "utility", values, schemes="ksbs", trials=200, jobs=2)
    assert own["profit"] == pytest.approx(built_in["profit"], rel=1e-6)


def test_only_rate_at_the_clearing_price_closes_the_papers_gap():
    gaps = {(row["utility"], row["price"]): row["gap"] for row in utilities.simulate(2000, 1) if row["power_db"] == 20}
    assert gaps["rate", "clearing"] == pytest.approx(0, abs=1e-12)
    assert gaps["snr", "optimal"] == pytest.approx(0.041, abs=0.005)
    assert gaps["rate", "optimal"] == pytest.approx(0.069, abs=0.005)
