"""The mathematics of the relay's market, after Cao, Zhao and Jing. No I/O.

A user is three numbers: `a`, the most SNR that relaying can add; `b`, the SNR that the first unit of relay power buys;
and `d`, the SNR of its direct link. `k` is the share of its ideal surplus that every buyer gets.

    link            SNR, rate and surplus of a given power
    demand          Lemma 1: the ideal power at a price
    clearing_price  Lemma 5: the price at which demand meets the budget
    optimal_price   Algorithm 1, and the revenue curve
    ksbs            Lemmas 3 and 4: the bargain below the clearing price
    stackelberg     `solve`: the relay's price, then the users' answer
    few_users       the same steps in plain floats, where NumPy would be slower
    schemes         the paper's two rivals and its measure of fairness
"""

from relay_game.demand import ideal_power
from relay_game.link import rate, snr, surplus
from relay_game.optimal_price import revenue
from relay_game.policy import Policy, parse_policy, reprices
from relay_game.schemes import SCHEMES, rate_spread, solve_scheme
from relay_game.stackelberg import Outcome, solve

__all__ = [
    "SCHEMES",
    "Outcome",
    "Policy",
    "ideal_power",
    "parse_policy",
    "rate",
    "rate_spread",
    "reprices",
    "revenue",
    "snr",
    "solve",
    "solve_scheme",
    "surplus",
]
