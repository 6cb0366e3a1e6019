"""The round that is open: who was asked, what they have answered, and the record that comes of it."""

from collections.abc import Container
from dataclasses import dataclass, field
from hashlib import sha256
from math import fsum

from protocol import codec
from protocol import messages as m
from protocol.extensions import UTILITIES
from protocol.step_limits import MAX_FEED_STEPS
from relay_node.connections import Member, Refused
from relay_node.negotiation import Negotiation
from relay_node.records import Entry, Round
from relay_node.seller import Announcement, Offer, Seller

_FEED_FIELDS = "name", "a", "b", "ideal", "grant", "payment", "verdict", "rule", "reason", "d", "weight"


@dataclass
class OpenRound:
    opened: m.Open
    opened_at: float
    seller: Seller
    known: set[str]
    asked: dict[str, Member]
    book: dict[str, Entry] = field(default_factory=dict)
    passed: set[str] = field(default_factory=set)
    secret_hashes: dict[str, bytes] = field(default_factory=dict)
    estimates: dict[str, float] = field(default_factory=dict)  # With a radio, the a that it measured for each user.
    uncarried: set[str] = field(default_factory=set)  # The radio has yet to relay these users' payloads.
    negotiation: Negotiation = field(init=False)  # In a market that negotiates, this exists once the bids are in.
    offer: Offer = field(init=False)  # These two exist once the book is solved.
    announcement: Announcement = field(init=False)
    committed: Round = field(init=False)  # This exists once the ledger has the round.

    def ask_again(self, member: Member) -> None:
        """Only the process that made a report can check its grant, so a new connection reports afresh."""
        self.book.pop(member.name, None)
        self.passed.discard(member.name)
        self.asked[member.name] = member

    def take_report(self, member: Member, report: m.Report | m.Bid, body: bytes, signature: bytes) -> None:
        if isinstance(report, m.Bid) != self.opened.negotiate:
            raise Refused("malformed", "a negotiated round takes a BID, and any other a REPORT - at `$.type`")
        if report.name != member.name:
            raise Refused("malformed", f"this connection speaks for '{member.name}' - at `$.name`")
        if member.key and not codec.verify(body, signature, member.key):
            raise Refused("signature", "the report does not bear its user's signature")
        if isinstance(report, m.Bid):
            self._take_bid(report, body, signature)
            return
        if self.opened.radio and report.a != self.estimates.get(member.name):
            raise Refused("estimate", f"a is {report.a!r}, but the relay measured {self.estimates.get(member.name)}")
        if self.opened.open_book:
            self.seller.check_for_open_book(report, body)
        self.secret_hashes[member.name] = report.secret_hash
        # Adding 0.0 turns -0.0, which SQLite would not give back, into 0.0.
        self.book[member.name] = Entry(
            member.name,
            a=report.a + 0.0,
            b=report.b + 0.0,
            report=body,
            signature=signature,
            d=report.d or m.ZERO,
            weight=report.weight,
        )

    def _take_bid(self, bid: m.Bid, body: bytes, signature: bytes) -> None:
        if self.opened.radio and bid.name not in self.estimates:
            raise Refused("estimate", "the relay has heard no pilots of this user, so it could not carry its payload")
        self.secret_hashes[bid.name] = bid.secret_hash
        self.book[bid.name] = Entry(bid.name, a=0.0, b=0.0, report=body, signature=signature)

    def take_verdict(self, member: Member, verdict: m.Verdict) -> None:
        entry = self.book[member.name]
        if not verdict.accepted:
            entry.verdict = "rejected"
            entry.rule = verdict.rule
            entry.reason = verdict.reason
            return
        if secret_hash := self.secret_hashes[member.name]:
            if not verdict.secret or sha256(verdict.secret).digest() != secret_hash:
                raise Refused("secret", "the acceptance lacks the secret of its report, so it counts as silence")
            entry.secret = verdict.secret
        entry.verdict = "accepted"

    def empty_the_book(self) -> None:
        """Leave out every report, through no fault of its user."""
        self.passed.update(self.book)
        self.book.clear()

    def leave_out_unreadable_weights(self) -> list[Member]:
        """A user that knows nothing of weights would find an open book with one wrong (R-weight-in-book)."""
        if not self.opened.open_book or all(UTILITIES in self.asked[name].extensions for name in self.book):
            return []
        weighted = [name for name, entry in self.book.items() if entry.weight != 1]
        for name in weighted:
            del self.book[name]
            self.passed.add(name)
        return [self.asked[name] for name in weighted]

    def await_carrying(self) -> None:
        """Until the radio says otherwise, each grant that is charged counts as not carried."""
        for name, entry in self.book.items():
            if entry.transmit:
                entry.carried = False
                self.uncarried.add(name)

    def mark_carried(self, name: str) -> None:
        if name in self.uncarried:
            self.uncarried.remove(name)
            self.book[name].carried = True

    def record(self, now: float, still_known: Container[str]) -> Round:
        entries = self.offer.entries
        unheard = self.known - self.book.keys() - self.passed
        return Round(
            round=self.opened.round,
            restart=self.opened.restart,
            time=0.0,  # The driver knows the time of day.
            seconds=now - self.opened_at,
            budget=self.opened.budget,
            price=self.offer.price,
            clearing_price=self.offer.clearing_price,
            k=self.offer.k,
            sold=min(self.opened.budget, fsum(entry.transmit for entry in entries)),
            revenue=fsum(entry.charged for entry in entries),
            announcement=self.announcement.body,
            signature=self.announcement.signature,
            absent=sorted(self.asked.keys() - self.book.keys()),
            users=entries,
            missing=sorted(name for name in unheard if name in still_known),
            steps=list(self.offer.steps),
        )

    def feed_entry(self, entry: Entry) -> m.FeedEntry:
        shown = {name: getattr(entry, name) for name in _FEED_FIELDS}
        return m.FeedEntry(**self.opened.stamp.header, **shown)

    def totals(self, record: Round) -> m.Totals:
        return m.Totals(
            **self.opened.stamp.header,
            budget=record.budget,
            price=record.price,
            k=record.k,
            sold=record.sold,
            revenue=record.revenue,
            present=len(self.asked),
            reported=len(record.users),
            accepted=sum(entry.verdict == "accepted" for entry in record.users),
            seconds=record.seconds,
            cost=self.opened.cost,
            steps=self.offer.steps[-MAX_FEED_STEPS:],
        )
