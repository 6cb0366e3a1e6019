"""Beyond the paper: its market beside others, in revenue, users' surplus and the gain from lying."""

from relaymarket.paper.fading_network import fading_settings
from relaymarket.study.sweep import Row, sweep
from relaymarket.study.tasks import Runner, run_here

USERS = (3, 10)
MARKETS = {  # by title: the scheme and the price
    "KSBS, optimal price (the paper's)": ("ksbs", "optimal"),
    "Even split, optimal price": ("even", "optimal"),
    "KSBS, clearing price": ("ksbs", "clearing"),
    "KSBS, half the optimal price": ("ksbs", "0.5x"),
    "Nash, half the optimal price": ("nash", "0.5x"),
    "VCG": ("vcg", "0"),
    "VCG, reserve 0.15": ("vcg", "0.15"),
}


def simulate(trials: int, lie_draws: int, seed: int, runner: Runner = run_here) -> list[Row]:
    """A row for each number of users and market. The search for lies costs more, and has its own number of draws."""
    cases = [(users, title, scheme, price) for users in USERS for title, (scheme, price) in MARKETS.items()]
    settings = [fading_settings("users", [users], [scheme], seed, price)[0] for users, _, scheme, price in cases]
    honest = list(sweep(settings, trials, runner=runner))
    lying = list(sweep(settings, lie_draws, lying=True, runner=runner))
    rows = []
    for (users, title, scheme, price), means, lies in zip(cases, honest, lying, strict=True):
        row = {"users": users, "market": title, "scheme": scheme, "price": price}
        row |= {name: means[name] for name in ("revenue", "revenue_se", "surplus", "surplus_se")}
        rows.append(row | {name: lies[name] for name in ("lying_gain", "lying_gain_se")})
    return rows
