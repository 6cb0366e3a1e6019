"""The mathematics of the relay's market, after Cao, Zhao and Jing. No I/O.

A user is three numbers: `a`, the most SNR that relaying can add; `b`, the SNR that the first unit of relay power buys;
and `d`, the SNR of its direct link. `k` is the share of its ideal surplus that every buyer gets.

    link         SNR, rate and surplus of a given power
    demand       Lemma 1: the ideal power at a price
    pricing      Algorithm 1: the clearing price and the optimal price
    model        the utility, the relaying and the cost; it makes a valuation
    valuation    what power is worth to each user: all that prices and schemes need to know
    general/     valuations, prices and shares beyond the paper's closed forms; `roots` is their search
    policy       which price the relay asks, and for how long it holds it
    schemes/     the ways to share the power, one file each; `scheme` is their type
    stackelberg  `solve`: the relay's price, then the users' shares; `outcome` is its result
    competition  `solve_relays`: several relays take turns at that game
    negotiation/ the same price and shares, found from users' answers alone
    book         what a scheme or a researcher's rule is given
    own_rules    how a researcher's price rule or scheme is called, and its results checked
    arguments    the checks of what callers pass
    market       how markets lie in arrays; `arrays` has the tricks for speed and accuracy
"""

from relay_game.book import Context
from relay_game.competition import Equilibrium, solve_relays
from relay_game.demand import ideal_power, revenue
from relay_game.link import rate, rate_spread, snr, surplus
from relay_game.model import Model, valuation_of
from relay_game.outcome import Outcome
from relay_game.policy import Policy, parse_policy, price_age, price_for_round
from relay_game.scheme import Scheme
from relay_game.schemes import PAPER_SCHEMES, SCHEMES, parse_scheme
from relay_game.stackelberg import solve, solve_each
from relay_game.valuation import Valuation

__all__ = [
    "PAPER_SCHEMES",
    "SCHEMES",
    "Context",
    "Equilibrium",
    "Model",
    "Outcome",
    "Policy",
    "Scheme",
    "Valuation",
    "ideal_power",
    "parse_policy",
    "parse_scheme",
    "price_age",
    "price_for_round",
    "rate",
    "rate_spread",
    "revenue",
    "snr",
    "solve",
    "solve_each",
    "solve_relays",
    "surplus",
    "valuation_of",
]
