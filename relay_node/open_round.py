"""The round that is open: who was asked, what they have answered, and the record that comes of it."""

from dataclasses import dataclass, field
from math import fsum

from protocol import codec
from protocol import messages as m
from relay_node.connections import Member
from relay_node.records import Entry, Round
from relay_node.seller import Announcement, Offer


class Refused(Exception):
    """An answer that the relay cannot use. The user is sent an ERROR with this code."""

    def __init__(self, code: str, reason: str) -> None:
        super().__init__(reason)
        self.code = code


@dataclass
class OpenRound:
    opened: m.Open
    opened_at: float
    asked: dict[str, Member]
    book: dict[str, Entry] = field(default_factory=dict)
    passed: set[str] = field(default_factory=set)
    offer: Offer = field(init=False)  # These two exist once the book is solved.
    announcement: Announcement = field(init=False)

    def ask_again(self, member: Member) -> None:
        """Only the process that made a report can check its grant, so a new connection reports afresh."""
        self.book.pop(member.name, None)
        self.passed.discard(member.name)
        self.asked[member.name] = member

    def take_report(self, member: Member, report: m.Report, body: bytes, signature: bytes) -> None:
        if report.name != member.name:
            raise Refused("malformed", f"this connection speaks for '{member.name}' - at `$.name`")
        if member.key and not codec.verify(body, signature, member.key):
            raise Refused("signature", "the report does not bear its user's signature")
        # Adding 0.0 turns -0.0, which SQLite would not give back, into 0.0.
        self.book[member.name] = Entry(
            member.name, a=report.a + 0.0, b=report.b + 0.0, report=body, signature=signature
        )

    def take_verdict(self, member: Member, verdict: m.Verdict) -> None:
        entry = self.book[member.name]
        if verdict.accepted:
            entry.verdict = "accepted"
        else:
            entry.verdict = "rejected"
            entry.rule = verdict.rule
            entry.reason = verdict.reason

    def record(self, now: float) -> Round:
        entries = self.offer.entries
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
        )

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
        )
