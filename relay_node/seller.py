"""From a round's reports to what the relay offers: the price, the grants, and the messages that commit it to both."""

from hashlib import sha256
from math import fsum
from typing import Any, NamedTuple

from protocol import codec, commitment
from protocol.extensions import PAPERS_VALUES, needs_d
from protocol.keys import SecretKey
from protocol.limits import MAX_AMOUNT, MAX_OPEN_REPORT, REMEMBERED_PRICES
from protocol.messages import Grant, Open, Price, Report, Settle, Stamp, Step
from protocol.terms import Terms
from protocol.text import check_name
from relay_game import Context, Outcome, Policy, parse_policy, parse_scheme, price_for_round, solve
from relay_node.book_pages import book_frames
from relay_node.connections import Refused
from relay_node.negotiation import Negotiation
from relay_node.records import Entry, Round


class Offer(NamedTuple):
    """A solved book. The entries are in the order of their names, and hold their grants."""

    entries: list[Entry]
    held: bool
    price: float
    clearing_price: float
    k: float
    allocated: float
    steps: tuple[Step, ...] = ()  # of a negotiation


class Announcement(NamedTuple):
    """A round's PRICE with its bytes and signature, and what to send to each user in the book."""

    price: Price
    body: bytes
    signature: bytes
    frames: dict[str, list[bytes]]


class Seller:
    """An honest seller. The demo's cheats are its subclasses."""

    def __init__(self, terms: Terms, key: SecretKey | None) -> None:
        """Any rule among the terms has been loaded."""
        self.key = key
        self.budget = terms.budget
        self.policy = parse_policy(terms.price)
        self.scheme = parse_scheme(terms.scheme)
        self.terms = terms.announced
        self._utility = terms.utility
        self._relaying = terms.relaying
        self._own_rules = list(terms.own_rules.values())
        for rule in self._own_rules:
            check_name(rule.name)
        self._outcome: Outcome[float] | None = None  # A researcher's rule is shown that of the round before.
        self._context = Context()
        self._price_hashes: dict[int, bytes] = {}  # In an open book, those of the latest rounds' PRICE.

    def check_for_open_book(self, report: Report, body: bytes) -> None:
        """Refuse a report that would make the other users accuse this relay (R-last-price), or that is too long."""
        if len(body) > MAX_OPEN_REPORT:
            raise Refused("too-large", f"in an open book a report has at most {MAX_OPEN_REPORT} bytes, not {len(body)}")
        sent = self._price_hashes.get(report.last_round, report.last_price)
        if report.last_round >= report.round or report.last_price != sent:
            raise Refused("last-price", f"the report names a PRICE that was not sent in round {report.last_round}")

    def price_to_ask(self, opened: Open, previous: Price | None) -> Policy | float:
        """The policy, or the price that this round holds. A change of any term but the budget ends a hold (R-held)."""
        last_price = None
        if previous and {**previous.terms, "budget": self.budget} == self.terms:
            last_price = previous.price
        return price_for_round(self.policy, self.scheme, opened.round, opened.reprice_every, last_price)

    def make_offer(self, opened: Open, entries: list[Entry], price: Policy | float) -> Offer:
        self._context = Context(round=opened.round, last=self._outcome)
        return self.solve_book(entries, self.budget, price, held=price is not self.policy)

    def offer_agreed(self, negotiation: Negotiation, book: dict[str, Entry]) -> Offer:
        """Fills in each entry's ideal, grant and payment from its user's own answers."""
        agreement = negotiation.agreement
        assert agreement
        entries = []
        for row, name in enumerate(negotiation.names):
            if row not in agreement.dropped:
                entry = book[name]
                entry.ideal = float(agreement.ideal[row])
                entry.grant = float(agreement.grants[row])
                entry.payment = agreement.price * entry.grant
                entries.append(entry)
        return Offer(
            entries=entries,
            held=negotiation.held,
            price=agreement.price,
            clearing_price=agreement.clearing_price,
            k=agreement.k,
            allocated=fsum(entry.grant for entry in entries),
            steps=tuple(Step(*map(float, step)) for step in agreement.steps),
        )

    def solve_book(self, entries: list[Entry], budget: float, price: Policy | float, held: bool) -> Offer:
        """Fills in each entry's ideal, grant and payment."""
        # Sorting makes the result independent of who answered first.
        entries = sorted(entries, key=lambda entry: entry.name)
        a, b = [entry.a for entry in entries], [entry.b for entry in entries]
        outcome = solve(a, b, budget, price, self.scheme, **self._beyond_the_paper(entries))
        self._outcome = outcome
        grants = outcome.grants.tolist()
        shares = zip(entries, outcome.ideal.tolist(), grants, outcome.payments.tolist(), strict=True)
        for entry, ideal, grant, payment in shares:
            entry.ideal = ideal
            entry.grant = grant
            entry.payment = payment
        if outcome.price > MAX_AMOUNT or any(entry.payment > MAX_AMOUNT for entry in entries):
            assert self._own_rules, "no built-in rule asks that much"
            rule = self.scheme.rule or self._own_rules[0]
            raise rule.error(f"led to a price or a payment above {MAX_AMOUNT:g}, which no message can hold.")
        return Offer(
            entries=entries,
            held=held,
            price=float(outcome.price),
            clearing_price=float(outcome.clearing_price),
            k=float(outcome.k),
            allocated=fsum(grants),
        )

    def _beyond_the_paper(self, entries: list[Entry]) -> dict[str, Any]:
        """The solver's other arguments. The paper's market has none, and is spared the time of checking them."""
        more: dict[str, Any] = {}
        if needs_d(self.terms):
            more["d"] = [entry.d for entry in entries]
        if any(entry.weight != 1 for entry in entries):
            more["weights"] = [entry.weight for entry in entries]
        if (self._utility, self._relaying) != PAPERS_VALUES or self.terms["cost"]:
            more |= {"utility": self._utility, "relaying": self._relaying, "cost": self.terms["cost"]}
        if self._own_rules:
            more["context"] = self._context._replace(names=[entry.name for entry in entries])
        return more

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
        book = []
        if opened.open_book:
            book = book_frames(opened.stamp, offer.entries)
            self._price_hashes[opened.round] = sha256(body).digest()
            self._price_hashes.pop(opened.round - REMEMBERED_PRICES, None)
        frames = {}
        for index, entry in enumerate(offer.entries):
            grant = Grant(**header, grant=entry.grant, payment=entry.payment, index=index, proof=proofs[index])
            frames[entry.name] = [*book, price_frame, codec.encode(grant)]
        return Announcement(price, body, signature, frames)

    def close_book(self, offer: Offer) -> None:
        """The verdicts are in, and the round is about to be recorded. An honest seller leaves them as they are."""

    def settlement(self, stamp: Stamp, record: Round, entry: Entry) -> Settle:
        return Settle(
            **stamp.header,
            verdict=entry.verdict,
            price=record.price,
            k=record.k,
            grant=entry.grant,
            payment=entry.payment,
        )
