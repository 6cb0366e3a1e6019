"""The markets with extensions in which exchanges are played.

A market holds the terms of docs/extensions.md that differ from the usual ones, and `weights` if its users have them.
"""

from random import Random

from relaymarket.conformance.samples.random_markets import decades
from relaymarket.conformance.spec.messages import Fields
from relaymarket.conformance.spec.solver import Channel

MARKETS: list[Fields] = [
    {"open_book": True},
    {"open_book": True, "scheme": "nash", "weights": True},
    {"open_book": True, "scheme": "vcg"},
    {"negotiate": True, "weights": True},
    {"negotiate": True, "scheme": "even"},
    {"scheme": "vcg", "weights": True},
    {"scheme": "nash"},
    {"scheme": "even", "utility": "rate", "relaying": "df", "weights": True},
    {"utility": "rate", "cost": 0.05, "weights": True},
]
EXTENSION_FOR = {
    "open_book": "open-book",
    "negotiate": "negotiation",
    "scheme": "rules",
    **dict.fromkeys(["utility", "relaying", "cost", "weights"], "utilities"),
}


def extensions_of(market: Fields) -> list[str]:
    return sorted({EXTENSION_FOR[name] for name in market})


def announced(market: Fields) -> Fields:
    """Its part of the terms in OPEN and PRICE."""
    return {name: value for name, value in market.items() if name != "weights"}


def as_settings(terms: Fields) -> Fields:
    """The settings of section 12 that start a node for the extensions in these terms."""
    return {name: 1 if value is True else value for name, value in terms.items() if name in EXTENSION_FOR}


def needs_ordinary_values(market: Fields) -> bool:
    """Whether its rules leave a node so much room at extreme values that the kit could not judge it there."""
    return bool(market.keys() & {"negotiate", "utility", "weights"}) or market.get("scheme") == "vcg"


def ordinary_channel(random: Random) -> Channel:
    return decades(random, -1, 2), decades(random, -2, 1)


def ordinary_budget(terms: Fields) -> Fields:
    return terms | {"budget": min(max(terms["budget"], 0.1), 1000.0)}


def with_weight(random: Random, channel: Channel, market: Fields) -> Fields:
    """The a, b, d and weight of a user in this market. A weight is a power of 2, so that nothing is rounded."""
    a, b = channel
    if "utility" in market:
        return {"a": a, "b": b, "d": random.choice([0.0, 0.3, a / 2, a, 3.0]), "weight": random.choice([0.5, 1.0, 4.0])}
    if "weights" in market:
        weight = 2.0 ** random.choice([-29, -1, 1, 3, 29])
        return {"a": a / weight, "b": b / weight, "weight": weight}
    return {"a": a, "b": b}
