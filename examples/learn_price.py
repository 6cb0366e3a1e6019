"""Learns a relay's price from its profits alone, by the cross-entropy method, and writes it as a price rule.

    python examples/learn_price.py static learned.py
    relaymarket demo static --price learned.py:price

It needs the extra `learning`. docs/learning.md says what the agent sees.
"""

import sys
from pathlib import Path

import numpy as np

import relaymarket

GENERATIONS, CANDIDATES, KEPT = 25, 40, 8
RULE = """import numpy as np

import relaymarket

WEIGHTS = np.array({weights})
price = relaymarket.as_price_rule(lambda seen: np.tanh(WEIGHTS[0] + WEIGHTS[1:] @ seen))
"""


def profit(env, weights, seed):
    """Of one episode under a linear policy."""
    seen, _ = env.reset(seed=seed)
    total, is_over = 0.0, False
    while not is_over:
        seen, reward, is_over, _, _ = env.step(np.tanh(weights[0] + weights[1:] @ seen))
        total += reward
    return total


def learn(env):
    """Each generation tries random weights on the same channels, and moves to the mean of the best."""
    rng = np.random.default_rng(0)
    mean, spread = np.zeros(1 + env.observation_space.shape[0]), 0.3
    for generation in range(GENERATIONS):
        candidates = rng.normal(mean, spread, (CANDIDATES, len(mean)))
        profits = [profit(env, weights, seed=100 + generation) for weights in candidates]
        best = candidates[np.argsort(profits)[-KEPT:]]
        mean, spread = best.mean(axis=0), best.std(axis=0) + 0.01
    return mean


def solved_profit(scenario, price):
    rows = relaymarket.solve_scenario(scenario, price=price)
    return sum({row["round"]: row["profit"] for row in rows if row.get("relay") == rows[0].get("relay")}.values())


if __name__ == "__main__":
    scenario = sys.argv[1] if len(sys.argv) > 1 else "static"
    file = Path(sys.argv[2] if len(sys.argv) > 2 else "learned.py")
    if file.exists() and "as_price_rule" not in file.read_text(errors="replace"):
        sys.exit(f"{file} holds something else. Name another file.")
    file.write_text(RULE.format(weights=learn(relaymarket.relay_env(scenario)).tolist()))
    share = solved_profit(scenario, f"{file}:price") / solved_profit(scenario, "optimal")
    print(f"{file}:price earns {share:.1%} of the optimal profit.")
