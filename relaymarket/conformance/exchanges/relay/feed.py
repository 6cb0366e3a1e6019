"""Holds the TOTALS on a relay's feed against the rounds that were played."""

from relaymarket.conformance.exchanges.relay.model import RelayModel
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.spec.messages import Message
from relaymarket.conformance.spec.solver import close


def check_feed(kit: RelayHarness, model: RelayModel, published: list[Message]) -> None:
    """Empties `published`, which the feed has carried so far. A case finds out whether it carries anything."""
    totals = [found for found in published if found.type == "totals" and found["round"]]
    published.clear()
    for place, found in enumerate(totals):
        right = model.right_totals(found)
        same = all(close(found[name], value) for name, value in right.items())
        kit.should(same, f"TOTALS with {right}", found, "R-feed")
        earlier = totals[place - 1]
        if place and (earlier["run"], earlier["restart"]) == (found["run"], found["restart"]):
            following = earlier["round"] + 1
            kit.should(found["round"] == following, f"TOTALS of round {following}", found, "R-feed")
