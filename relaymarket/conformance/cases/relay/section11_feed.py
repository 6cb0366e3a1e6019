from time import monotonic

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import NotOffered, require
from relaymarket.conformance.harness.relay import RelayHarness, Users
from relaymarket.conformance.spec.keys import SecretKeys
from relaymarket.conformance.spec.messages import Message
from relaymarket.conformance.spec.solver import close

section = SpecSection(11, "The feed")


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
    users = kit.start(3, feed=kit.address_to_bind())
    price, totals = _watch_a_round(kit, users, kit.subscribe(users[0].keys, "observer")[0])
    require(price.frame == users[0].got("price")[-1].frame, "the PRICE that the users got, byte for byte", price)
    offer = kit.offers[users[0]]
    wanted = {name: offer[name] for name in ("budget", "price", "k")}
    wanted |= {"sold": offer["grant"], "revenue": offer["payment"], "present": 3, "reported": 2, "accepted": 1}
    require(all(close(totals[name], wanted[name]) for name in wanted), f"TOTALS with {wanted}", totals)


@section.should("R-feed", keys="with")
def listed_keys_only(kit: RelayHarness) -> None:
    """The feed sends nothing to a key that is not on the list."""
    users = kit.start(3, feed=kit.address_to_bind())
    leaked, refusals = kit.subscribe(SecretKeys.new("stranger"), "stranger")
    kit.wait(lambda: refusals, kit.slack)
    _watch_a_round(kit, users, kit.subscribe(users[0].keys, "observer")[0])
    for found in leaked:
        require(False, "nothing for a stranger", found)


@section.should("R-feed", keys="either")
def end_and_no_entries(kit: RelayHarness) -> None:
    """The feed ends with END, and tells nothing of single users."""
    last_round = 12
    users = kit.start(2, feed=kit.address_to_bind(), rounds=last_round)
    published, _ = kit.subscribe(users[0].keys, "observer")
    for round in range(1, last_round + 1):
        kit.offered(*users)
        if round < last_round:
            kit.wait(lambda: published, 0.3)  # a subscription takes effect in its own time
        kit.accept(*users)
    kit.depends_on_timing()
    kit.until(lambda: published and published[-1].type == "end", "END on the feed")
    for found in published:
        require(found.type != "entry", "nothing of single users", found)


@section.should("R-feed", keys="either")
def entries(kit: RelayHarness) -> None:
    """A relay that is asked to publishes an ENTRY for each user in the book, before TOTALS."""
    users = kit.start(3, feed=kit.address_to_bind(), feed_users=1)
    published, _ = kit.subscribe(users[0].keys, "observer")
    _, totals = _watch_a_round(kit, users, published)
    before_totals = published[: published.index(totals)]
    entries = {found["name"]: found for found in before_totals if (found.type, found.stamp) == ("entry", totals.stamp)}
    if not any(found.type == "entry" for found in published):
        raise NotOffered("users on the feed")
    require(len(entries) == 2, "two entries before TOTALS", len(entries))
    for user, verdict in zip(users, ("accepted", "rejected"), strict=False):
        (a, b), offer = user.channel, kit.offers[user]
        wanted = {"a": a, "b": b, "grant": offer["grant"], "payment": offer["payment"], "verdict": verdict}
        entry = entries.get(user.name)
        require(entry and wanted.items() <= entry.fields.items(), f"ENTRY for {user.name} with {wanted}", entry)
