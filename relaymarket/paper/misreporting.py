"""Beyond the paper: what the user with the largest b gains by its best lie, as the market grows."""

import numpy as np

from relay_game.market import Floats
from relaymarket.paper.fading_network import BUDGET, rayleigh
from relaymarket.scenario import Channels
from relaymarket.study.lying import Search, best_lies
from relaymarket.study.sweep import Row
from relaymarket.study.tasks import Runner, Task, run_here

USERS = (2, 3, 5, 10, 20, 30, 50)
SEARCH = Search(reach=100, points=(17, 5, 5, 5, 5, 5, 5, 5))
DRAWS_PER_TASK = 20


def simulate(draws: int, seed: int, runner: Runner = run_here) -> list[Row]:
    """Quartiles of the liar's gain, as a share of its honest surplus."""
    rows = []
    for users in USERS:
        true = rayleigh(np.random.default_rng(seed), draws, users)
        parts = [slice(first, first + DRAWS_PER_TASK) for first in range(0, draws, DRAWS_PER_TASK)]
        gains = runner(Task(relative_gains, Channels(*(values[part] for values in true))) for part in parts)
        low, median, high = np.quantile(np.concatenate(list(gains)), [0.25, 0.5, 0.75]).tolist()
        rows.append({"users": users, "lower_quartile": low, "median": median, "upper_quartile": high})
    return rows


def relative_gains(true: Channels) -> Floats:
    largest_b_first = np.argsort(-true.b, axis=1)
    ranked = Channels(*(np.take_along_axis(values, largest_b_first, axis=1) for values in true))
    found = best_lies(ranked, liar=0, budget=BUDGET, price="optimal", search=SEARCH)
    return found.gain / found.honest
