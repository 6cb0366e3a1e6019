"""Beyond the paper: what it costs to keep a price that was optimal for channels that have since changed."""

from functools import partial

import numpy as np

from relay_game import Outcome, solve
from relay_game.market import Floats
from relaymarket.paper.fading_network import BUDGET, USER_POWER
from relaymarket.scenario import Channels
from relaymarket.scenario.channels.fading import fade_twice
from relaymarket.study.moments import Moments, ratio_of_means, ratio_samples
from relaymarket.study.sweep import Row
from relaymarket.study.tasks import Runner, Task, run_here
from user_node.channel import snrs

USERS = (3, 10, 30)
CORRELATIONS = (1.0, 0.99, 0.95, 0.9, 0.8, 0.6, 0.4, 0.2, 0.0)
MEASURES = ("revenue", "surplus", "sum_rate")


def simulate(trials: int, seed: int, runner: Runner = run_here) -> list[Row]:
    """Each measure's mean at the stale price over its mean at a fresh one, less 1, and how often users then bargain."""
    work = partial(_row, trials, seed)
    return list(runner(Task(work, (users, correlation)) for users in USERS for correlation in CORRELATIONS))


def _row(trials: int, seed: int, case: tuple[int, float]) -> Row:
    users, correlation = case
    fades = fade_twice(np.random.default_rng(seed), (3, trials, users), correlation)
    then, now = (Channels(*snrs(np.full(users, USER_POWER), *gains)) for gains in fades)
    held = solve(now.a, now.b, BUDGET, price=solve(then.a, then.b, BUDGET).price)
    stale, fresh = _measures(now, held), _measures(now, solve(now.a, now.b, BUDGET))
    row: Row = {"users": users, "correlation": correlation}
    for name, with_stale, with_fresh in zip(MEASURES, stale, fresh, strict=True):
        change = Moments.of(ratio_samples(with_stale - with_fresh, with_fresh))
        row[f"{name}_change"], row[f"{name}_change_se"] = ratio_of_means(change)
    return row | {"bargaining": float(np.mean(held.k < 1))}


def _measures(true: Channels, outcome: Outcome[Floats]) -> tuple[Floats, Floats, Floats]:
    return outcome.revenue, outcome.utilities(true.a, true.b).sum(axis=1), outcome.rates(*true).sum(axis=1)
