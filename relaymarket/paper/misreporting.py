"""Beyond the paper: what a user gains by reporting a false a and b, when it knows the others' reports."""

import numpy as np

from relay_game import solve, surplus
from relay_game.market import Floats
from relaymarket.paper.fading_network import BUDGET, USER_POWER
from relaymarket.study.sweep import Row
from user_node.channel import snrs

USERS = (2, 3, 5, 10, 20, 30, 50)
REACH = 100  # a lie is at most this many times too high or too low
# The search halves a grid around the best lie so far. Every grid holds its centre, so the truth is among the lies.
GRID_POINTS = (17, *[5] * 7)


def simulate(draws: int, seed: int) -> list[Row]:
    """Quartiles of the surplus that the user with the largest b gains by its best lie, as a share of its honest one."""
    rows = []
    for users in USERS:
        a, b, _ = snrs(np.full(users, USER_POWER), *np.random.default_rng(seed).exponential(size=(3, draws, users)))
        gains = [best_lie(*market, BUDGET, liar=int(market[1].argmax()))[0] for market in zip(a, b, strict=True)]
        low, median, high = np.quantile(gains, [0.25, 0.5, 0.75]).tolist()
        rows.append({"users": users, "lower_quartile": low, "median": median, "upper_quartile": high})
    return rows


def best_lie(a: Floats, b: Floats, budget: float, liar: int) -> tuple[float, Floats]:
    """The liar's relative gain, and the factors on its a and b. A search may miss a better lie, never invent one."""

    def true_surplus(factors: Floats) -> Floats:
        told = np.tile(np.array([a, b])[:, None], (len(factors), 1))
        told[..., liar] *= factors.T
        outcome = solve(told[0], told[1], budget)
        return surplus(a[liar], b[liar], outcome.price, outcome.grants[:, liar])

    best, reach = np.zeros(2), np.log(REACH)
    for points in GRID_POINTS:
        steps = np.linspace(-reach, reach, points)
        lies = np.clip(best + np.dstack(np.meshgrid(steps, steps)).reshape(-1, 2), -np.log(REACH), np.log(REACH))
        best, reach = lies[true_surplus(np.exp(lies)).argmax()], steps[1] - steps[0]
    honest, lying = true_surplus(np.exp([np.zeros(2), best]))
    return float(lying / honest - 1), np.exp(best)
