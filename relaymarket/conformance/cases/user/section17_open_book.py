import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from hashlib import sha256
from math import fsum

from relaymarket.conformance.cases.catalogue import Keys, SpecSection, title_of
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.extensions import needs
from relaymarket.conformance.harness.user import UserHarness
from relaymarket.conformance.samples import channels
from relaymarket.conformance.spec import merkle, solver
from relaymarket.conformance.spec.encodings import pack
from relaymarket.conformance.spec.keys import SecretKeys
from relaymarket.conformance.spec.messages import Fields, message
from relaymarket.conformance.spec.offers import message_of, policy_price, terms

section = SpecSection(17, "The open book", keys="either")

TERMS = terms("multiple", 0.5) | {"open_book": True}
OTHERS = dict(zip(("ben", "cas"), channels.PLAIN[1:], strict=True))


@dataclass
class Departure:
    """How a round departs from an honest one. The tested user is first in the book, and its own grant stays fair."""

    ben: Fields = field(default_factory=dict)  # changes to another user's report, which is then signed and committed
    forger: SecretKeys | None = None  # signs that report in its user's place
    markup: float = 1.0  # on the price
    clearing_markup: float = 1.0
    shift: float = 0.0  # power that goes from one other user to the next
    overcharge: float = 1.0  # on another user's payment
    shown: Fields = field(default_factory=dict)  # changes to another user's entry after the commitment is made
    entries_at_once: int = 3


class OpenBookRelay:
    def __init__(self, kit: UserHarness) -> None:
        needs(kit, "open-book")
        self.kit = kit
        self.keys = {name: SecretKeys.new(name) for name in OTHERS} if kit.keyed else {}
        for keys in self.keys.values():
            keys.public.write(kit.folder)
        self.price_hashes: dict[int, bytes] = {}
        kit.extensions = ["open-book"]
        kit.start(channels.PLAIN[0], open_book=1)

    def play(self, plan: Departure, failing: str | None = None) -> None:
        kit = self.kit
        kit.round += 1
        kit.allow("report", "pass")
        kit.send(message("open", kit.stamp, **TERMS, deadline=kit.patience))
        own = kit.report()
        entries = [{"report": own.body, "signature": own.signature or b""}, *self._others(plan)]
        offer = self._commit(plan, entries)
        entries[1] |= plan.shown
        for first in range(0, len(entries), plan.entries_at_once):
            kit.send(message("book", kit.stamp, first=first, entries=entries[first : first + plan.entries_at_once]))
        price = message_of("price", kit.stamp, offer)
        self.price_hashes[kit.round] = sha256(kit.encode(price)).digest()
        kit.send(price, message_of("grant", kit.stamp, offer))
        verdict = kit.answer("verdict", rule="U-verdict")
        expected = f"a rejection, since the book fails `{failing}`" if failing else "an acceptance"
        require(verdict["accepted"] == (not failing), expected, verdict, None if failing else "U-accept")
        kit.send(message_of("settle", kit.stamp, offer | {"verdict": "rejected" if failing else "accepted"}))

    def _others(self, plan: Departure) -> list[Fields]:
        entries = []
        for name, (a, b) in OTHERS.items():
            fields = message("report", self.kit.stamp, name=name, a=a, b=b, salt=os.urandom(16))
            if last_round := max(self.price_hashes, default=0):
                fields |= {"last_round": last_round, "last_price": self.price_hashes[last_round]}
            body = pack(fields | plan.ben if name == "ben" else fields)
            keys = (name == "ben" and plan.forger) or self.keys.get(plan.ben.get("name", name), self.keys.get(name))
            entries.append({"report": body, "signature": keys.sign(body) if keys else b""})
        return entries

    def _commit(self, plan: Departure, entries: list[Fields]) -> Fields:
        """Gives each entry its grant and payment. Returns the tested user's offer."""
        book, budget = channels.PLAIN, TERMS["budget"]
        price = policy_price(TERMS, book) * plan.markup
        k, grants = solver.bargain(book, budget, price)
        grants[1:] = grants[1] - plan.shift, grants[2] + plan.shift
        for entry, grant in zip(entries, grants, strict=True):
            entry |= {"grant": grant, "payment": price * grant}
        entries[1]["payment"] *= plan.overcharge
        leaves = [merkle.leaf(entry["grant"], entry["payment"], entry["report"]) for entry in entries]
        clearing = solver.round_up(solver.clearing_price(book, budget)) * plan.clearing_markup
        totals = {"held": False, "price": price, "clearing_price": clearing, "k": k, "allocated": fsum(grants)}
        place = {"size": len(entries), "commitment": merkle.root(leaves), "index": 0, "proof": merkle.proof(leaves, 0)}
        return TERMS | totals | place | {"grant": grants[0], "payment": entries[0]["payment"]}


@section.must("U-last-price", keys="both")
def names_the_latest(kit: UserHarness) -> None:
    """A REPORT names the latest PRICE of this run and restart, and none before there is one."""
    market = OpenBookRelay(kit)
    for round in 1, 2, 3:
        market.play(Departure())
        right = {"last_round": round - 1, "last_price": market.price_hashes[round - 1]} if round > 1 else {}
        named = {name: kit.reported[name] for name in ("last_round", "last_price") if name in kit.reported.fields}
        require(
            named == right,
            f"REPORT that names {f'the PRICE of round {round - 1}' if right else 'no PRICE'}",
            kit.reported,
        )
    kit.start_over()
    kit.round, market.price_hashes = 3, {}
    market.play(Departure())
    require("last_price" not in kit.reported.fields, "REPORT that names no PRICE of an earlier restart", kit.reported)


@section.must("U-check-book", keys="both")
def honest(kit: UserHarness) -> None:
    """An honest book is accepted, in one message or in several."""
    market = OpenBookRelay(kit)
    for at_once in 3, 1, 2:
        market.play(Departure(entries_at_once=at_once))


def _after_honest_rounds(kit: UserHarness, check: str, plans: Callable[[], list[Departure]]) -> None:
    market = OpenBookRelay(kit)
    for plan in plans():
        market.play(Departure())
        market.play(plan, failing=check)


def book() -> list[Departure]:
    """An entry is not the committed one, is of another round, is malformed, or has a name twice."""
    return [
        Departure(shown={"payment": 0.5}),
        Departure(ben={"round": 1}),
        Departure(ben={"salt": b""}),
        Departure(ben={"name": "cas"}),
    ]


def phantom_user() -> list[Departure]:
    """A report bears another key's signature, or none, or is of a user that is not listed."""
    stranger = SecretKeys.new("stranger")
    return [
        Departure(forger=stranger),
        Departure(shown={"signature": b""}),
        Departure(ben={"name": "stranger"}, forger=stranger),
    ]


def split_view() -> list[Departure]:
    """Another user saw another PRICE, in the last round or an earlier one."""
    return [Departure(ben={"last_price": bytes(32)}), Departure(ben={"last_round": 1, "last_price": bytes(32)})]


def clearing_price() -> list[Departure]:
    """The clearing price is not the book's."""
    return [Departure(clearing_markup=1 - 1e-7), Departure(clearing_markup=0.9)]


def price_policy() -> list[Departure]:
    """The price is above the policy's, which only the whole book shows."""
    return [Departure(markup=1.01)]


def allocation() -> list[Departure]:
    """Another user's grant or payment is wrong."""
    return [Departure(shift=1e-6), Departure(overcharge=1 + 1e-6)]


for plans in book, phantom_user, split_view, clearing_price, price_policy, allocation:
    check = plans.__name__.replace("_", "-")
    keys: Keys = "with" if plans is phantom_user else "either"
    section.add(
        "U-check-book", check, title_of(plans), partial(_after_honest_rounds, check=check, plans=plans), keys=keys
    )
