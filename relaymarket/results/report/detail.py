"""The round that a report shows in detail, and the users in it who get a curve of their own."""

import numpy as np

from protocol.text import natural_order
from relay_node.records import Entry, Round

MOST_CURVES = 12


def how_telling(record: Round, has_findings: bool) -> tuple[tuple[float, ...], str]:
    """A rank among the run's rounds, and why the round is shown if it is the first of the highest rank."""
    if has_findings:
        return (5,), "the audit found a broken rule in it"
    if any(entry.verdict == "rejected" for entry in record.users):
        return (4,), "it is the first in which a user rejected its grant"
    if record.k < 1:
        return (3, -record.k), "it has the run's lowest k: its buyers were furthest from their ideals"
    if buyers := sum(entry.ideal > 0 for entry in record.users):
        return (2, buyers, record.revenue), "no round has more buyers, and none with as many earned more"
    return (1, len(record.users)), "nobody buys in any round, and none has more users"


def users_with_curves(entries: list[Entry]) -> list[Entry]:
    """Everyone who fits. Otherwise those who did not accept, then buyers evenly spaced by rank, then the rest."""
    if len(entries) <= MOST_CURVES:
        return sorted(entries, key=lambda entry: natural_order(entry.name))
    ranked = sorted(entries, key=lambda entry: (-entry.ideal, -entry.b, natural_order(entry.name)))
    declined = [entry for verdict in ("rejected", "silent") for entry in ranked if entry.verdict == verdict]
    del declined[MOST_CURVES // 2 :]
    taken = {entry.name for entry in declined}
    rest = [entry for entry in ranked if entry.name not in taken]
    room, buyers = MOST_CURVES - len(declined), sum(entry.ideal > 0 for entry in rest)
    if buyers > room:
        rest = [rest[place] for place in np.linspace(0, buyers - 1, room).astype(int)]
    return declined + rest[:room]
