"""The paper's first three experiments, under Rayleigh fading."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relay_game import PAPER_SCHEMES
from relay_game.market import Floats
from relaymarket.scenario import Channels, example
from relaymarket.study.setting import Setting, read_settings
from relaymarket.study.sweep import Row, column, sweep
from relaymarket.study.tasks import Runner, run_here
from user_node.channel import snrs

USER_POWER = 10.0  # 10 dB
BUDGET = 100.0  # 20 dB
POWERS_DB = [10 + 2.5 * step for step in range(13)]
VARIANCES = [1, 2, 3, 5, 7, 10, 13, 16, 20]
USERS = list(range(5, 16))
CLEARED = "ksbs at the clearing price"  # its name beside the schemes

# Stated in full, so that the results hold even if the example has been edited.
SET_UP = {
    "users": 3,
    "relay.power": BUDGET,
    "relay.reprice_every": 1,
    "defaults.power": USER_POWER,
    "defaults.gain_to_relay": 1,
    "defaults.gain_from_relay": 1,
    "defaults.gain_direct": 1,
}


class FadingResults(NamedTuple):
    by_power: list[Row]
    by_power_cleared: list[Row]  # KSBS at the clearing price, which the paper does not try
    by_variance: list[Row]
    by_users: list[Row]

    def sum_rate_gap(self, scheme: str, cleared: bool = False) -> Floats:
        """How far a scheme's mean sum-rate is under the optimum's at each relay power, as a share of it."""
        rates = column(self.by_power_cleared if cleared else self.by_power, scheme, "sum_rate")
        return np.subtract(1, np.divide(rates, column(self.by_power, "sum-rate", "sum_rate")))


def simulate(trials: int, seed: int, runner: Runner = run_here) -> FadingResults:
    def study(key: str, values: Sequence[float], schemes: Sequence[str], price: str = "optimal") -> list[Row]:
        return list(sweep(fading_settings(key, values, schemes, seed, price), trials, runner=runner))

    return FadingResults(
        by_power=study("relay.power_db", POWERS_DB, PAPER_SCHEMES),
        by_power_cleared=study("relay.power_db", POWERS_DB, ["ksbs"], price="clearing"),
        by_variance=study("defaults.gain_to_relay", VARIANCES, ["ksbs"]),
        by_users=study("users", USERS, ["ksbs"]),
    )


def fading_settings(key: str, values: Sequence[float], schemes: Sequence[str], seed: int, price: str) -> list[Setting]:
    """The paper's set-up, with one key varied."""
    fixed = {name: value for name, value in SET_UP.items() if name != key.removesuffix("_db")}
    return read_settings(example("fading"), key, values, fixed, seed, price=price, schemes=schemes)


def rayleigh(rng: np.random.Generator, draws: int, users: int) -> Channels:
    """Markets of the paper's set-up."""
    return Channels(*snrs(np.full(users, USER_POWER), *rng.exponential(size=(3, draws, users))))
