"""Finds out which extensions a node offers. A case for one that it lacks is skipped."""

from contextlib import closing

from relaymarket.conformance.harness.air import PlayedAir
from relaymarket.conformance.harness.base import Failure, Harness, NoStart, NotOffered
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.harness.user import UserHarness
from relaymarket.conformance.samples.extended_markets import EXTENSION_FOR
from relaymarket.conformance.spec.messages import Fields, Message

ALWAYS_IN_USE = ["provable-charges", "rules", "utilities"]  # wherever both speak them; the others are kinds of market


def needs(kit: Harness, extension: str) -> None:
    if not _offers(kit, extension):
        raise NotOffered(extension)


def offered_part(kit: Harness, market: Fields) -> Fields:
    """As much of a market with extensions as the node can run."""
    return {name: value for name, value in market.items() if _offers(kit, EXTENSION_FOR[name])}


def _offers(kit: Harness, extension: str) -> bool:
    """The first case to ask starts the program to see its HELLO or WELCOME. The others take its word."""
    node = kit.node
    with node.asking_for_extensions:
        # The plain start also shows that the program works, so that a refusal to start is not taken for a dead one.
        if "rules" not in node.offers or not node.first_start[kit.keyed].succeeded:
            greeting = _greeting(kit, market=None)
            node.offers.update({name: greeting.lists(name) for name in ALWAYS_IN_USE})
        if extension not in node.offers:
            try:
                node.offers[extension] = _greeting(kit, market=extension).lists(extension)
            except NoStart:
                raise
            except Failure:  # a node may refuse to start for a market that it does not know
                node.offers[extension] = False
    return node.offers[extension]


def _greeting(kit: Harness, market: str | None) -> Message:
    new_harness = RelayHarness if kit.node.role == "relay" else UserHarness
    with closing(new_harness(kit.node, kit.keyed, case=kit.case)) as probe:
        settings: Fields = {}
        if market == "open-book":
            settings = {"open_book": 1}
        elif market == "negotiation":
            settings = {"negotiate": 1}
        elif market == "radio":
            settings = {"air": PlayedAir(probe).address}
        if isinstance(probe, UserHarness):
            if market == "radio":
                settings |= {"a": None, "b": None}
            probe.start(**settings)
            return probe.heard[0]
        user = probe.user()
        user.greeting = {"extensions": [*ALWAYS_IN_USE, market] if market else ALWAYS_IN_USE}
        probe.start([user], **settings)
        return user.welcome
