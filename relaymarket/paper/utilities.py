"""Beyond the paper: how much of its gap in sum-rate comes from what users value, and how much from the price."""

from dataclasses import replace

from relay_game import Model
from relaymarket.paper.fading_network import fading_settings
from relaymarket.study.sweep import Row, column, sweep
from relaymarket.study.tasks import Runner, run_here

POWERS_DB = (10, 15, 20, 25, 30, 35, 40)
MARKETS = {  # by title: the utility and the price
    "SNR, optimal price (the paper's)": ("snr", "optimal"),
    "SNR, clearing price": ("snr", "clearing"),
    "Rate, optimal price": ("rate", "optimal"),
    "Rate, clearing price": ("rate", "clearing"),
}


def simulate(trials: int, seed: int, runner: Runner = run_here) -> list[Row]:
    """A row for each market and relay power. `gap` is how far its sum-rate is under the optimum's on the same draws."""

    def study(utility: str, price: str, scheme: str) -> list[Row]:
        settings = fading_settings("relay.power_db", POWERS_DB, [scheme], seed, price)
        return list(sweep([replace(setting, model=Model(utility)) for setting in settings], trials, runner=runner))

    optimum = column(study("snr", "clearing", "sum-rate"), "sum-rate", "sum_rate")
    rows = []
    for title, (utility, price) in MARKETS.items():
        for means, best in zip(study(utility, price, "ksbs"), optimum, strict=True):
            row = {"power_db": means["value"], "market": title, "utility": utility, "price": price}
            row |= {name: means[name] for name in ("sum_rate", "sum_rate_se")}
            rows.append(row | {"gap": 1 - means["sum_rate"] / best})
    return rows
