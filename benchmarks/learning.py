"""A step of the Gymnasium environment, over `solve` on the same channels. It counts CPU time."""

from statistics import median
from time import process_time

import numpy as np

from relaymarket import load_scenario, relay_env, solve

ROUNDS, TURNS = 1000, 7


def seconds_of_steps(scenario):
    env = relay_env(scenario)
    env.reset(seed=scenario.seed)
    actions = np.random.default_rng(1).uniform(-1, 1, (ROUNDS, 1))
    began = process_time()
    for action in actions:
        env.step(action)
    return process_time() - began


def seconds_of_solving(scenario):
    rounds = list(scenario.channels())
    assert len(rounds) == ROUNDS
    utility = scenario.terms.utility
    began = process_time()
    for a, b, d in rounds:
        solve(a, b, scenario.budget, d=d, utility=utility)
    return process_time() - began


def measure():
    for name, keys in ("static", {}), ("fading", {}), ("fading", {"users": 100}), ("fading", {"utility": "rate"}):
        scenario = load_scenario(name, {"rounds": ROUNDS, **keys})
        ratio = median(seconds_of_steps(scenario) / seconds_of_solving(scenario) for _ in range(TURNS))
        market = f"{name}, {len(scenario.names)} users, {scenario.terms.utility}"
        yield f"a step of relay_env over solve: {market}", ratio, "at most 3", ratio <= 3
