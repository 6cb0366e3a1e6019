from time import monotonic

import zmq

from relaymarket.conformance.cases.catalogue import Section
from relaymarket.conformance.harness.base import HANDSHAKE_FAILED, require
from relaymarket.conformance.harness.relay import RelayHarness, Users
from relaymarket.conformance.spec.keys import SecretKeys
from relaymarket.conformance.spec.messages import Message
from relaymarket.conformance.spec.solver import close

section = Section(11, "The feed")


def _subscribe(kit: RelayHarness, keys: SecretKeys | None, label: str) -> tuple[list[Message], list[int]]:
    """What the feed will send to an observer with these keys, and the observer's failed handshakes."""
    published: list[Message] = []
    observer = kit.socket(zmq.SUB)
    if keys and kit.relay_keys:
        observer.curve_serverkey = kit.relay_keys.curve
        observer.curve_publickey, observer.curve_secretkey = keys.public.curve, keys.curve
    refusals = kit.watch(observer, HANDSHAKE_FAILED)
    observer.subscribe(b"")
    observer.connect(kit.settings["feed"])
    way = f"feed → {label}"
    kit.listen(observer, lambda: published.append(kit.received(observer.recv_multipart(), "feed", way)))
    return published, refusals


def _watch_a_round(kit: RelayHarness, users: Users, published: list[Message]) -> tuple[Message, Message]:
    """A subscription takes effect in its own time. So rounds run until one starts after the feed was first heard."""
    ann, ben, passing = users
    give_up = monotonic() + kit.patience
    while not published:
        require(monotonic() < give_up, "PRICE and TOTALS on the feed", "nothing")
        kit.round(ann, ben, passing=[passing])
        kit.wait(lambda: published, 0.1)
    kit.offered(ann, ben, passing=[passing])
    ben.send("verdict", accepted=False)
    kit.accept(ann)

    def of_round(type: str) -> list[Message]:
        return [found for found in published if (found.type, found.stamp) == (type, ann.stamp)]

    kit.until(lambda: of_round("price") and of_round("totals"), f"PRICE and TOTALS of round {ann.stamp[2]}")
    return of_round("price")[0], of_round("totals")[0]


@section.should("R-feed")
def price_and_totals(kit: RelayHarness) -> None:
    """The feed repeats a round's PRICE, and gives its totals."""
    users = kit.start(3, feed=kit.free_address())
    price, totals = _watch_a_round(kit, users, _subscribe(kit, users[0].keys, "observer")[0])
    require(price.frame == users[0].got("price")[-1].frame, "the PRICE that the users got, byte for byte", price)
    offer = kit.offers[users[0]]
    wanted = {name: offer[name] for name in ("budget", "price", "k")}
    wanted |= {"sold": offer["grant"], "revenue": offer["payment"], "present": 3, "reported": 2, "accepted": 1}
    require(all(close(totals[name], wanted[name]) for name in wanted), f"TOTALS with {wanted}", totals)


@section.should("R-feed", keys="with")
def listed_keys_only(kit: RelayHarness) -> None:
    """The feed sends nothing to a key that is not on the list."""
    users = kit.start(3, feed=kit.free_address())
    leaked, refusals = _subscribe(kit, SecretKeys.new("stranger"), "stranger")
    kit.wait(lambda: refusals, kit.slack)
    _watch_a_round(kit, users, _subscribe(kit, users[0].keys, "observer")[0])
    for found in leaked:
        require(False, "nothing for a stranger", found)
