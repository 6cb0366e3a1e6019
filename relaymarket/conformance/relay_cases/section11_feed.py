from time import monotonic

import zmq

from relaymarket.conformance.bench import HANDSHAKE_FAILED, require
from relaymarket.conformance.case import Section
from relaymarket.conformance.exact import close
from relaymarket.conformance.keys import SecretKeys
from relaymarket.conformance.relay_bench import RelayBench, Users
from relaymarket.conformance.wire import Message

section = Section(11, "The feed")


def _subscribe(bench: RelayBench, keys: SecretKeys | None, label: str) -> tuple[list[Message], list[int]]:
    """What the feed will send to an observer with these keys, and the observer's failed handshakes."""
    published: list[Message] = []
    observer = bench.socket(zmq.SUB)
    if keys and bench.relay_keys:
        observer.curve_serverkey = bench.relay_keys.curve
        observer.curve_publickey, observer.curve_secretkey = keys.public.curve, keys.curve
    refusals = bench.watch(observer, HANDSHAKE_FAILED)
    observer.subscribe(b"")
    observer.connect(bench.settings["feed"])
    way = f"feed → {label}"
    bench.listen(observer, lambda: published.append(bench.received(observer.recv_multipart(), "feed", way)))
    return published, refusals


def _watch_a_round(bench: RelayBench, users: Users, published: list[Message]) -> tuple[Message, Message]:
    """A subscription takes effect in its own time. So rounds run until one starts after the feed was first heard."""
    ann, ben, passing = users
    give_up = monotonic() + bench.patience
    while not published:
        require(monotonic() < give_up, "PRICE and TOTALS on the feed", "nothing")
        bench.round(ann, ben, passing=[passing])
        bench.wait(lambda: published, 0.1)
    bench.offered(ann, ben, passing=[passing])
    ben.send("verdict", accepted=False)
    bench.accept(ann)

    def of_round(type: str) -> list[Message]:
        return [found for found in published if (found.type, found.stamp) == (type, ann.stamp)]

    bench.until(lambda: of_round("price") and of_round("totals"), f"PRICE and TOTALS of round {ann.stamp[2]}")
    return of_round("price")[0], of_round("totals")[0]


@section.should("R-feed")
def price_and_totals(bench: RelayBench) -> None:
    """The feed repeats a round's PRICE, and gives its totals."""
    users = bench.start(3, feed=bench.free_address())
    price, totals = _watch_a_round(bench, users, _subscribe(bench, users[0].keys, "observer")[0])
    require(price.frame == users[0].got("price")[-1].frame, "the PRICE that the users got, byte for byte", price)
    offer = bench.offers[users[0]]
    wanted = {name: offer[name] for name in ("budget", "price", "k")}
    wanted |= {"sold": offer["grant"], "revenue": offer["payment"], "present": 3, "reported": 2, "accepted": 1}
    require(all(close(totals[name], wanted[name]) for name in wanted), f"TOTALS with {wanted}", totals)


@section.should("R-feed", keys="with")
def listed_keys_only(bench: RelayBench) -> None:
    """The feed sends nothing to a key that is not on the list."""
    users = bench.start(3, feed=bench.free_address())
    leaked, refusals = _subscribe(bench, SecretKeys.new("stranger"), "stranger")
    bench.wait(lambda: refusals, bench.slack)
    _watch_a_round(bench, users, _subscribe(bench, users[0].keys, "observer")[0])
    for found in leaked:
        require(False, "nothing for a stranger", found)
