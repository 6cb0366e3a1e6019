"""`study --episodes` against `solve`, and what a study of trials says of rules with state."""

import csv

import numpy as np
import pytest

from relaymarket import Channel, load_scenario, run_study, solve_scenario

LEARNING = "relaymarket.examples.rules:LearningPrice"


def shades_after_a_dear_round(channel, last):
    return Channel(channel.a, channel.b / 2) if last and last.price > 0.1 else channel


def follows_last(a, b, budget, market):
    return market.last.clearing_price if market.last else 0.1


@pytest.mark.parametrize(
    ("example", "overrides"),
    [
        ("fading", {"users.ada.name": "zoe", "utility": "rate", "relay.cost": 0.001, "users.ben.weight": 2}),
        ("fading", {"relay.price": LEARNING, "relay.reprice_every": 2}),
        ("fading", {"users.ben.strategy": "relaymarket.examples.rules:shade", "fading.shadowing_db": 4}),
        ("fading", {"relay.negotiate": True}),
        ("relays", {"fading.model": "rayleigh"}),
        ("relays", {"fading.model": "rayleigh", "relays.south.reprice_every": 3}),
    ],
)
def test_the_first_episode_is_the_run_that_solve_gives(example, overrides, tmp_path):
    scenario = load_scenario(example, overrides | {"rounds": 4})
    [row] = run_study(scenario, "rounds", [4], schemes="ksbs", episodes=1, raw=tmp_path / "raw.csv")
    lines = csv.DictReader((tmp_path / "raw.csv").read_text().splitlines())
    raw = {(int(line["round"]), line.get("relay"), line["name"]): line for line in lines}
    solved = solve_scenario(scenario)
    assert len(raw) == len(solved)
    for expected in solved:
        line = raw[expected["round"], expected.get("relay"), expected["name"]]
        for name, value in expected.items():
            if isinstance(value, float):
                assert float(line[name]) == pytest.approx(value, rel=1e-5, abs=1e-9), name
            else:
                assert line[name] == str(value)
    assert row["revenue"] == pytest.approx(sum(each["payment"] for each in solved) / 4)
    assert row["revenue_se"] is None


@pytest.mark.slow
def test_a_learning_price_gains_from_correlation_and_its_error_is_the_scatter_between_seeds(caplog):
    options = {"schemes": "even", "overrides": {"rounds": 40}, "jobs": 1}
    grid = {"fading.correlation": [0, 0.999], "relay.price": ["optimal", LEARNING]}
    best, learnt, steady_best, steady_learnt = (
        row["revenue"] for row in run_study("fading", grid, episodes=12, **options)
    )
    assert learnt / best < 0.9 and steady_learnt / steady_best > 0.97
    repeats = run_study("fading", "fading.seed", range(25), price=LEARNING, episodes=4, **options)
    scatter = np.std([row["price"] for row in repeats], ddof=1)
    assert np.sqrt(np.mean([row["price_se"] ** 2 for row in repeats])) == pytest.approx(scatter, rel=0.35)
    assert not caplog.text


@pytest.mark.parametrize(
    ("rules", "has_state"),
    [
        ({"price": LEARNING}, True),
        ({"price": follows_last}, True),
        ({"strategies": {"ada": shades_after_a_dear_round}}, True),
        ({"strategies": {"ada": "relaymarket.examples.rules:shade"}}, False),
        ({"price": lambda a, b, budget, market: market.cost + 0.1}, False),
    ],
)
def test_trials_of_a_rule_with_state_get_a_warning_and_no_errors(rules, has_state, caplog):
    results = run_study("fading", "fading.correlation", [0.5], schemes="ksbs,even", trials=5, paired=True, **rules)
    assert {value is None for row in results for name, value in row.items() if name.endswith("_se")} == {has_state}
    assert ("Give --episodes" in caplog.text) == has_state
    assert ("changes no mean" in caplog.text) != has_state
