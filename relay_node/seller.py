"""From a round's reports to what the relay offers: the price, the grants, and the messages that commit it to both."""

from math import fsum
from typing import NamedTuple

from protocol import codec, commitment
from protocol.keys import SecretKey
from protocol.messages import Grant, Open, Price, Settle, Stamp, Terms
from relay_game import SCHEMES, Policy, parse_policy, price_for_round, solve
from relay_node.records import Entry, Round
from relay_node.settings import Settings


class Offer(NamedTuple):
    """A solved book. The entries are in the order of their names, and hold their grants."""

    entries: list[Entry]
    held: bool
    price: float
    clearing_price: float
    k: float
    allocated: float


class Announcement(NamedTuple):
    """A round's PRICE with its bytes and signature, and what to send to each user in the book."""

    price: Price
    body: bytes
    signature: bytes
    frames: dict[str, list[bytes]]


class Seller:
    """An honest seller. The demo's cheats are its subclasses."""

    def __init__(self, settings: Settings, key: SecretKey | None) -> None:
        self.key = key
        self.budget = settings.power
        self.policy = parse_policy(settings.price)
        self.scheme = SCHEMES["ksbs"]
        self.terms = Terms(
            budget=settings.power,
            policy=self.policy.kind,
            policy_value=self.policy.value,
            reprice_every=settings.reprice_every,
        )

    def price_to_ask(self, opened: Open, previous: Price | None) -> Policy | float:
        """The policy, or the price that this round holds. A change of any term but the budget ends a hold (R-held)."""
        last_price = None
        if previous and {**previous.terms, "budget": self.budget} == self.terms:
            last_price = previous.price
        return price_for_round(self.policy, self.scheme, opened.round, opened.reprice_every, last_price)

    def make_offer(self, opened: Open, entries: list[Entry], price: Policy | float) -> Offer:
        return self.solve_book(entries, self.budget, price, held=price is not self.policy)

    def solve_book(self, entries: list[Entry], budget: float, price: Policy | float, held: bool) -> Offer:
        """Fills in each entry's ideal, grant and payment."""
        # Sorting makes the result independent of who answered first.
        entries = sorted(entries, key=lambda entry: entry.name)
        outcome = solve([entry.a for entry in entries], [entry.b for entry in entries], budget, price)
        grants = outcome.grants.tolist()
        for entry, ideal, grant in zip(entries, outcome.ideal.tolist(), grants, strict=True):
            entry.ideal = ideal
            entry.grant = grant
            entry.payment = float(outcome.price) * grant
        return Offer(
            entries=entries,
            held=held,
            price=float(outcome.price),
            clearing_price=float(outcome.clearing_price),
            k=float(outcome.k),
            allocated=fsum(grants),
        )

    def announce(self, opened: Open, offer: Offer, previous_seal: bytes) -> Announcement:
        header = opened.stamp.header
        leaves = [commitment.leaf(entry.report, entry.grant, entry.payment) for entry in offer.entries]
        root, proofs = commitment.commit(leaves)
        price = Price(
            **header,
            **opened.terms,
            held=offer.held,
            price=offer.price,
            clearing_price=offer.clearing_price,
            k=offer.k,
            allocated=offer.allocated,
            size=len(offer.entries),
            commitment=root,
            previous_seal=previous_seal,
        )
        body = codec.encode(price)
        signature = codec.sign(body, self.key)
        price_frame = codec.to_frame(body, signature)
        frames = {}
        for index, entry in enumerate(offer.entries):
            grant = Grant(**header, grant=entry.grant, payment=entry.payment, index=index, proof=proofs[index])
            frames[entry.name] = [price_frame, codec.encode(grant)]
        return Announcement(price, body, signature, frames)

    def settlement(self, stamp: Stamp, record: Round, entry: Entry) -> Settle:
        return Settle(
            **stamp.header,
            verdict=entry.verdict,
            price=record.price,
            k=record.k,
            grant=entry.grant,
            payment=entry.payment,
        )
