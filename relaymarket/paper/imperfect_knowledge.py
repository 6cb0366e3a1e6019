"""Beyond the paper: what users and relay lose when they trade on channels that were estimated from few pilots."""

from functools import partial

import numpy as np

from relay_game import solve
from relaymarket.paper import static_network
from relaymarket.paper.fading_network import BUDGET, rayleigh
from relaymarket.scenario import Channels
from relaymarket.study.estimates import estimated
from relaymarket.study.moments import Moments, ratio_of_means, ratio_samples
from relaymarket.study.sweep import Row
from relaymarket.study.tasks import Runner, Task, run_here

PILOTS = (4, 16, 64, 256, 1024, 4096)
NETWORKS = {"static": "The static network, 15 dB", "rayleigh": "Rayleigh fading, 20 dB"}


def simulate(draws: int, seed: int, runner: Runner = run_here) -> list[Row]:
    """Surplus and revenue as shares of those with perfect knowledge, and the share of buyers left worse off."""
    work = partial(_row, draws, seed)
    return list(runner(Task(work, (network, pilots)) for network in NETWORKS for pilots in PILOTS))


def _row(draws: int, seed: int, case: tuple[str, int]) -> Row:
    network, pilots = case
    rng = np.random.default_rng(seed)
    if network == "static":
        snrs = static_network.A, static_network.B, static_network.D
        true, budget = Channels(*(np.tile(values, (draws, 1)) for values in snrs)), static_network.STATED_BUDGET
    else:
        true, budget = rayleigh(rng, draws, users=3), BUDGET
    known = estimated(rng, true, budget, pilots)
    perfect, imperfect = solve(true.a, true.b, budget), solve(known.a, known.b, budget)
    surplus = imperfect.utilities(true.a, true.b)
    ratios = {
        "surplus": (surplus.sum(axis=1), perfect.utilities(true.a, true.b).sum(axis=1)),
        "revenue": (imperfect.revenue, perfect.revenue),
        "worse_off": ((surplus < 0).sum(axis=1), (imperfect.grants > 0).sum(axis=1)),
    }
    row: Row = {"network": network, "pilots": pilots}
    for name, (top, bottom) in ratios.items():
        row[name], row[f"{name}_se"] = ratio_of_means(Moments.of(ratio_samples(top, bottom)))
    return row
