"""The environments, under their libraries' own tests and against `solve`."""

import re
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from programs import ROOT, rows

from relaymarket import BadInput, Channel, as_price_rule, load_scenario, market_env, relay_env, solve_scenario

RULES = "relaymarket.examples.rules"
MARKETS = {
    "static": ("static", {}),
    "paper": ("fading", {"users.ada.name": "zoe", "users.cleo.strategy": f"{RULES}:shade"}),
    "rate": ("fading", {"utility": "rate", "relay.cost": 0.005, "users.ben.weight": 3, "relay.reprice_every": 2}),
    "df": ("df", {"fading.model": "rayleigh"}),
    "own": ("fading", {"utility": f"{RULES}:delivery", "relay.scheme": "even"}),
    "negotiated": ("fading", {"relay.negotiate": True, "users.ada.utility": "rate"}),
    "relays": ("relays", {"fading.model": "rayleigh"}),
    "strongest": ("relays", {"fading.model": "rayleigh", "buy_from": "strongest"}),
}


def scenario_of(market, **more):
    example, overrides = MARKETS[market]
    return load_scenario(example, overrides | ({} if market == "static" else {"rounds": 4}) | more)


def linear(seen):
    return np.tanh(np.linspace(-0.5, 0.5, len(seen)) @ seen)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("market", MARKETS)
def test_gymnasiums_own_test_passes(market):
    check_env(relay_env(scenario_of(market)))


@pytest.mark.slow
@pytest.mark.needs("pettingzoo")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("market", MARKETS)
def test_pettingzoos_own_tests_pass(market):
    from pettingzoo.test import parallel_api_test, parallel_seed_test

    scenario = scenario_of(market)
    agents = [*(scenario.relays or ["relay"]), scenario.names[1]]
    parallel_api_test(market_env(scenario, agents), num_cycles=10)
    parallel_seed_test(lambda: market_env(scenario, agents))


@pytest.mark.parametrize("market", ["static", "paper", "rate", "df", "own"])
def test_a_policy_earns_as_a_price_rule_what_it_does_in_the_environment(market):
    env, rewards, is_over = relay_env(scenario_of(market)), [], False
    seen, _ = env.reset(seed=7)
    while not is_over:
        seen, reward, is_over, _, _ = env.step(linear(seen))
        rewards.append(reward)
    solved = solve_scenario(scenario_of(market, **{"fading.seed": 7}), price=as_price_rule(linear))
    assert rewards == pytest.approx(list({row["round"]: row["profit"] for row in solved}.values()), rel=1e-6)
    assert sum(rewards) > 0


@pytest.mark.needs("pettingzoo")
@pytest.mark.parametrize("market", ["paper", "negotiated", "relays"])
def test_agents_get_what_solve_gives_at_their_prices_and_lies(market):
    scenario = scenario_of(market)
    relays, liar = list(scenario.relays) or ["relay"], scenario.names[1]
    solved = solve_scenario(scenario, strategies={liar: lambda true, last: Channel(true.a, true.b / 2, true.d)})
    env = market_env(scenario, [*relays, liar])
    env.reset(seed=scenario.seed)
    for round in range(1, 5):
        own = {row.get("relay", "relay"): row for row in solved if (row["round"], row["name"]) == (round, liar)}
        actions = {relay: env.action_for(relay, own[relay]["price"]) for relay in relays}
        _, rewards, _, _, infos = env.step(actions | {liar: [0, -1 / 3]})
        assert [rewards[relay] for relay in relays] == pytest.approx([row["profit"] for row in own.values()], rel=1e-4)
        first, *others = own.values()
        assert rewards[liar] == pytest.approx(first["utility"] - sum(row["payment"] for row in others), rel=1e-4)
        assert infos[liar]["rate"] == pytest.approx(first["rate"], rel=1e-4)
    assert not env.agents


@pytest.mark.parametrize("utility", ["snr", "rate"])
@pytest.mark.parametrize("power_db", [-30, 20, 70])
@pytest.mark.parametrize("gain", [1e-6, 1, 1e4])
def test_the_best_price_is_within_reach_at_any_scale(utility, power_db, gain):
    keys = {"utility": utility, "relay.power_db": power_db, "defaults.gain_from_relay": gain, "rounds": 1}
    scenario = load_scenario("fading", keys)
    env, best = relay_env(scenario), solve_scenario(scenario)[0]
    assert env.reset(seed=scenario.seed)[0] in env.observation_space
    assert env.step(env.action_for(best["price"]) - 1e-6)[1] > 0.999 * best["profit"]


def test_a_market_without_buyers_pays_nothing():
    env = relay_env(load_scenario("fading", {"defaults.gain_from_relay": 0}))
    env.reset(seed=1)
    seen, reward, *_ = env.step([0.3])
    assert reward == 0 and seen in env.observation_space


def test_a_seed_repeats_the_episodes_after_it_too():
    def starts():
        env = relay_env("fading")
        return [env.reset(seed=seed)[0].tolist() for seed in (3, None, None)]

    first, second, third = starts()
    assert starts() == [first, second, third] and first != second != third


def test_an_unknown_agent_is_named_or_else_the_python_to_use():
    with pytest.raises(BadInput, match="no relay or user 'bob'" if find_spec("pettingzoo") else "Use Python 3.14"):
        market_env("fading", ["bob"])


def test_mistakes_are_named():
    env = relay_env("static")
    env.reset()
    with pytest.raises(BadInput, match="shape"):
        env.step([np.nan])
    env.step([5.0])
    with pytest.raises(BadInput, match="reset"):
        env.step([0.0])


@pytest.mark.long
def test_the_example_learns_and_its_policy_trades_and_passes_the_audit(cli, tmp_path):
    printed = subprocess.check_output([sys.executable, ROOT / "examples/learn_price.py"], cwd=tmp_path, text=True)
    assert float(re.search(r"([\d.]+)%", printed)[1]) > 90
    flags = "--price", "learned.py:price"
    traded = rows(cli("demo", "static", *flags, "--rounds=3", "--deadline=60", "--out=run", "--json").stdout)
    assert traded[0]["profit"] > 0.9 * solve_scenario("static")[0]["profit"]
    assert rows(cli("audit", "run", *flags, "--json").stdout)[-1].items() >= {"passed": True, "rounds": 3}.items()
