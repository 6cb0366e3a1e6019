"""A market's utility and way of relaying, which together say what kind of buyer a report describes."""

from math import log1p
from typing import NamedTuple

from protocol.messages import Report
from user_node.checks.buyer import Buyer
from user_node.checks.own_buyer import OwnBuyer, Relaying, Utility
from user_node.checks.rate_buyer import LN2, DecodedRateBuyer, RateBuyer

BUILT_IN: dict[tuple[object, object], type[Buyer]] = {
    ("snr", "af"): Buyer,
    ("rate", "af"): RateBuyer,
    ("rate", "df"): DecodedRateBuyer,
}
# These serve where the other of the two is a researcher's function.
UTILITIES: dict[str, Utility] = {"snr": lambda snr: snr, "rate": lambda snr: log1p(snr) / LN2}
RELAYINGS: dict[str, Relaying] = {
    "af": lambda power, a, b, d: d + Buyer(a, b).added_snr(power),
    "df": lambda power, a, b, d: d + DecodedRateBuyer(a, b, d).added_snr(power),
}


class Valuation(NamedTuple):
    """Each is the name of a built-in one, or a researcher's function in a form that takes scalars.

    >>> Valuation("rate", "df").buyer(a=3, b=0.75, d=1, weight=2).utility(power=5)
    4.0
    """

    utility: str | Utility = "snr"
    relaying: str | Relaying = "af"

    def buyer(self, a: float, b: float, d: float = 0.0, weight: float = 1.0) -> Buyer:
        if kind := BUILT_IN.get(self):
            return kind(a, b, d, weight)
        utility = UTILITIES[self.utility] if isinstance(self.utility, str) else self.utility
        relaying = RELAYINGS[self.relaying] if isinstance(self.relaying, str) else self.relaying
        return OwnBuyer(a, b, d, weight, utility, relaying)

    def buyer_of(self, report: Report) -> Buyer:
        return self.buyer(report.a, report.b, report.d, report.weight)


PAPERS = Valuation()
