"""Beyond the paper: what it costs to keep a price that was optimal for channels that have since changed."""

import numpy as np

from relay_game import Outcome, rate, solve, surplus
from relay_game.market import Floats
from relaymarket.paper.fading_network import BUDGET, USER_POWER
from relaymarket.scenario.channels.fading import fade_twice
from relaymarket.study.sweep import Row
from user_node.channel import snrs

USERS = (3, 10, 30)
CORRELATIONS = (1.0, 0.99, 0.95, 0.9, 0.8, 0.6, 0.4, 0.2, 0.0)
MEASURES = ("revenue", "surplus", "sum_rate")


def simulate(trials: int, seed: int) -> list[Row]:
    """Each measure's mean at the stale price over its mean at a fresh one, less 1, and how often users then bargain."""
    rows = []
    for users in USERS:
        for correlation in CORRELATIONS:
            fades = fade_twice(np.random.default_rng(seed), (3, trials, users), correlation)
            then, now = (snrs(np.full(users, USER_POWER), *gains) for gains in fades)
            held = solve(now[0], now[1], BUDGET, solve(then[0], then[1], BUDGET).price)
            stale, fresh = _measures(*now, held), _measures(*now, solve(now[0], now[1], BUDGET))
            row: Row = {"users": users, "correlation": correlation}
            for name, with_stale, with_fresh in zip(MEASURES, stale, fresh, strict=True):
                ratio = with_stale.mean() / with_fresh.mean()
                error = np.std(with_stale - ratio * with_fresh, ddof=1) / with_fresh.mean() / np.sqrt(trials)
                row |= {f"{name}_change": float(ratio - 1), f"{name}_change_se": float(error)}
            rows.append(row | {"bargaining": float(np.mean(held.k < 1))})
    return rows


def _measures(a: Floats, b: Floats, d: Floats, outcome: Outcome[Floats]) -> tuple[Floats, Floats, Floats]:
    gained = surplus(a, b, outcome.price[:, None], outcome.grants)
    return outcome.revenue, gained.sum(axis=1), rate(a, b, d, outcome.grants).sum(axis=1)
