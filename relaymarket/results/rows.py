"""The one place where a round's row gains what only its users know. docs/commands.md lists the fields."""

from collections.abc import Iterable, Mapping
from math import log, log1p
from typing import Any

Row = dict[str, Any]
TrueChannel = tuple[float, float, float]  # a, b and d


def round_row(row: Row, channels: Mapping[str, TrueChannel], deliveries: Mapping[str, Row] | None = None) -> Row:
    """The relay's row of a round, with each user's true channel, utility and rate, and what was delivered to it.

    The users come in the order of `channels`. Those that it lacks come last, and are taken to have
    reported truly and to have no direct link.
    """
    reported = {user["name"]: user for user in row["users"]}
    users = []
    for name, (a, b, d) in channels.items():
        if user := reported.pop(name, None):
            users.append({**user, "true_a": a, "true_b": b, **_benefit(user, a, b, d)})
    for user in reported.values():
        users.append({**user, **_benefit(user, user["a"], user["b"], d=0.0)})
    if deliveries:
        for user in users:
            user.update(deliveries.get(user["name"], {}))
    return {**row, "users": users}


def true_channels(names: Iterable[str], a: Any, b: Any, d: Any) -> dict[str, TrueChannel]:
    """A round's three arrays, in the form that `round_row` takes."""
    return dict(zip(names, zip(a.tolist(), b.tolist(), d.tolist(), strict=True), strict=True))


def _benefit(user: Row, a: float, b: float, d: float) -> Row:
    # A round that was only solved has no verdicts, so each grant counts as sent and paid for.
    power = user["transmit" if "transmit" in user else "grant"]
    paid = user["charged" if "charged" in user else "payment"]
    snr = d + relayed_snr(a, b, power)
    return {"utility": snr - paid, "rate": log1p(snr) / log(2)}


def relayed_snr(a: float, b: float, power: float) -> float:
    """The SNR that this much of the relay's power adds to the direct link's."""
    return b * power / (1 + b * power / a) if a else 0.0
