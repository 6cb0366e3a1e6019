"""The relay's state machine: docs/protocol.md, section 4. It does no I/O, and is given its outlets and its clock."""

import logging
import time
from collections.abc import Callable
from enum import Enum, auto
from math import fsum, inf
from typing import NamedTuple

from protocol import codec
from protocol import messages as m
from relay_game import Policy
from relay_node.book import Offer, held_price, solve_book, to_messages
from relay_node.door import Door
from relay_node.key_list import KeyList
from relay_node.ledger.reader import announced
from relay_node.ledger.writer import Ledger
from relay_node.records import Entry, Round
from relay_node.roster import Member
from relay_node.settings import Settings

log = logging.getLogger("relaymarket.relay")

STALL_PINGS = 2.5  # users give a connection up after three ping intervals of silence


class Outlets(NamedTuple):
    send: Callable[[bytes, bytes], bool]  # to a route; false if that connection has closed
    publish: Callable[[bytes], object]
    settled: Callable[[Round], object]
    clock: Callable[[], float]


class Phase(Enum):
    GATHERING = auto()  # for the users to join, or to return
    BETWEEN = auto()
    REPORTING = auto()
    JUDGING = auto()
    ENDING = auto()
    DONE = auto()


class Relay:
    def __init__(self, settings: Settings, ledger: Ledger, keys: KeyList | None, outlets: Outlets) -> None:
        self.settings, self.ledger, self._keys, self._outlets = settings, ledger, keys, outlets
        self.key = keys.own if keys else None
        self.door = Door(outlets.send, keys, settings.users)
        self.phase = Phase.GATHERING
        self.rejections = 0
        self._clock = outlets.clock
        self._previous = announced(ledger.last) if ledger.last else None
        self._stamp: m.Stamp = ledger.run, ledger.restart, ledger.last.round if ledger.last else 0
        self._returning = ledger.latest_users()
        self._due = self._clock() + settings.deadline  # when the present phase stops waiting
        self._opened_at = self._second_at = -inf
        self._ticked_at = self._clock()
        self.asked: dict[str, Member] = {}  # who was sent the open round's OPEN
        self._book: dict[str, Entry] = {}
        self._passed: set[str] = set()

    def receive(self, route: bytes, curve: str, frame: bytes) -> None:
        """Take a message from the connection `route`, which came under the key `curve` if there are keys."""
        door = self.door
        member = door.roster.by_route.get(route)
        if member and member.key and member.key.curve != curve:
            door.dismiss(member, "has gone")  # and another key has taken its route
            member = None
        if member:
            member.heard_at, member.away = self._clock(), False
        try:
            message, body, signature = codec.decode(frame, codec.FROM_USER, self._keys is not None)
        except codec.Malformed as fault:
            if door.allows(route):
                door.tell(route, fault.code, str(fault))
            if member and fault.code != "version":
                door.awaited.discard(member)  # if that was its answer, the others should not wait for a better one
            return
        if member and member in door.awaited and self._take_answer(member, message, body, signature):
            door.awaited.remove(member)
        elif door.allows(route):
            self._serve(route, curve, member, message)

    def receive_several_frames(self, route: bytes) -> None:
        if self.door.allows(route):
            self.door.tell(route, "malformed", "a message is one frame, and this one had several")
        if member := self.door.roster.by_route.get(route):
            self.door.dismiss(member, "is dropped")

    def _take_answer(self, member: Member, message: m.Message, body: bytes, signature: bytes) -> bool:
        """Whether this is the answer that the phase waits for."""
        if not isinstance(message, m.Stamped) or message.stamp != self._stamp:
            return False
        if self.phase is Phase.JUDGING and isinstance(message, m.Verdict):
            entry = self._book[member.name]
            if message.accepted:
                entry.verdict = "accepted"
            else:
                entry.verdict, entry.rule, entry.reason = "rejected", message.rule, message.reason
        elif self.phase is Phase.REPORTING and isinstance(message, m.Pass):
            self._passed.add(member.name)
        elif self.phase is not Phase.REPORTING or not isinstance(message, m.Report):
            return False
        elif message.name != member.name:
            self.door.tell(member.route, "malformed", f"this connection speaks for '{member.name}' - at `$.name`")
        elif member.key and not codec.verify(body, signature, member.key):
            self.door.tell(member.route, "signature", "the report does not bear its user's signature")
        else:
            # Adding 0.0 turns -0.0, which SQLite would not give back, into 0.0.
            self._book[member.name] = Entry(member.name, message.a + 0.0, message.b + 0.0, body, signature)
        return True

    def _serve(self, route: bytes, curve: str, member: Member | None, message: m.Message) -> None:
        if isinstance(message, m.Hello):
            if joined := self.door.admit(route, curve, message.name, self._clock()):
                self._welcome(joined)
        elif isinstance(message, m.Bye):
            if member:
                self.door.dismiss(member, "has left")
        elif member is None:
            self.door.tell(route, "not-joined", "the relay does not know this connection")
        elif isinstance(message, m.Ping):
            self.door.send(member, codec.encode(m.Pong(m.VERSION, *self._stamp)))
        elif isinstance(message, m.Recall):
            self._recall(member, message)

    def _welcome(self, member: Member) -> None:
        name = member.name
        self._returning.discard(name)
        self.door.send(member, codec.encode(m.Welcome(m.VERSION, *self._stamp, self.door.ping)))
        if self.phase is Phase.ENDING:
            self._ask([member], m.End(m.VERSION, *self._stamp))
        elif self.phase is Phase.REPORTING and self.asked.get(name, member) is not member:
            # Only the process that made a report can check its grant, so the new connection reports afresh.
            self._book.pop(name, None)
            self._passed.discard(name)
            self.asked[name] = member
            self._ask([member], self.opened)

    def _recall(self, member: Member, recall: m.Recall) -> None:
        run, restart, _ = self._stamp
        finished = self.ledger.last.round if self.ledger.last else 0
        if recall.run == run and recall.restart >= restart and recall.round > finished:
            return
        sealed = self.ledger.read(recall.round, member.name) if recall.run == run else None
        if sealed and sealed.record.restart == recall.restart and sealed.record.users:
            answer = self.settlement(sealed.record, sealed.record.users[0])
        else:
            known = sealed or (recall.run == run and recall.round > finished)
            answer = m.Settle(m.VERSION, *recall.stamp, "absent" if known else "unknown", 0.0, 0.0, 0.0, 0.0)
        self.door.send(member, codec.encode(answer))

    def tick(self) -> float:
        """Take at most one step, if one is due. Returns when to call again, unless a message comes first."""
        now, door, settings = self._clock(), self.door, self.settings
        stalled, self._ticked_at = now - self._ticked_at > STALL_PINGS * door.ping, now
        if stalled and self.phase is Phase.BETWEEN and self.ledger.last:
            # We stalled, in a callback or on a full pipe, for so long that users will be joining again.
            self._returning = {member.name for member in door.roster.present(self._stamp[2] + 1, now)}
            self.phase, self._due = Phase.GATHERING, now + settings.deadline
        if now >= self._second_at:
            self._second_at = now + 1
            door.each_second(now)
        if self.phase is Phase.GATHERING:
            if self.ledger.last is None:
                if len(door.roster.by_name) < settings.users:
                    return self._second_at
            elif self._returning and now < self._due:
                return min(self._due, self._second_at)
            self.phase, self._due = Phase.BETWEEN, now
        elif self.phase is Phase.BETWEEN:
            if settings.rounds is not None and self._stamp[2] >= settings.rounds:
                self.phase = Phase.ENDING
                self._ask(list(door.roster.by_name.values()), end := m.End(m.VERSION, *self._stamp))
                self._outlets.publish(codec.encode(end))
            else:
                # With nobody there a round takes a deadline, so that an outage does not use up the run.
                start = max(self._opened_at + settings.interval, -inf if door.roster.anyone_awake(now) else self._due)
                if now < start:
                    return min(start, self._second_at)
                self._open(now)
        elif door.awaited and now < self._due:
            return min(self._due, self._second_at)
        else:
            self._end_phase()
        self._due = self._clock() + settings.deadline
        return now

    def _end_phase(self) -> None:
        for member in self.door.awaited:
            member.away = True
            self.door.note(f"{member.name} did not answer in time", logging.WARNING)
        self.door.awaited.clear()
        if self.phase is Phase.REPORTING:
            self._price()
        elif self.phase is Phase.JUDGING:
            self._settle()
        else:
            self.phase = Phase.DONE

    def _ask(self, members: list[Member], message: m.Message) -> None:
        frame = codec.encode(message)
        self.door.awaited.update(member for member in members if member in self.door.roster)
        for member in members:
            self.door.send(member, frame)

    def _open(self, now: float) -> None:
        run, restart, number = self._stamp
        self.phase, self._stamp, self._opened_at = Phase.REPORTING, (run, restart, number + 1), now
        fields = *self._stamp, *self.settings.terms
        self.opened = m.Open(m.VERSION, *fields, self.settings.deadline)
        present = self.door.roster.present(number + 1, now)
        self.asked, self._book, self._passed = {member.name: member for member in present}, {}, set()
        self._ask(present, self.opened)

    def _price(self) -> None:
        self.phase = Phase.JUDGING
        held = held_price(self.opened, self._previous)
        price = self.settings.policy if held is None else held
        self._offer = self.make_offer(list(self._book.values()), price, held is not None)
        self._previous, self._announcement, self._signature = self.announce(self._offer, self._offer.entries)
        self._outlets.publish(codec.to_frame(self._announcement, self._signature))

    def make_offer(self, entries: list[Entry], price: Policy | float, held: bool) -> Offer:
        return solve_book(entries, self.settings.budget, price, held)

    def announce(self, offer: Offer, audience: list[Entry]) -> tuple[m.Price, bytes, bytes]:
        """Send PRICE and GRANT, back to back, to those users. Returns the PRICE, its bytes and its signature."""
        price, grants = to_messages(offer, self.opened, self.ledger.seal)
        body = codec.encode(price)
        signature = codec.sign(body, self.key)
        frame, door, names = codec.to_frame(body, signature), self.door, {entry.name for entry in audience}
        for entry, grant in zip(offer.entries, grants, strict=True):
            if entry.name in names and (member := self.asked.get(entry.name)) and member in door.roster:
                door.awaited.add(member)
                door.send(member, frame)
                door.send(member, codec.encode(grant))
        return price, body, signature

    def _settle(self) -> None:
        self.phase = Phase.BETWEEN
        (_, restart, number), offer, budget = self._stamp, self._offer, self.settings.budget
        accepted = [entry for entry in offer.entries if entry.verdict == "accepted"]
        sold, revenue = min(budget, fsum(e.grant for e in accepted)), fsum(e.payment for e in accepted)
        seconds = self._clock() - self._opened_at
        figures = budget, offer.price, offer.clearing_price, offer.k, sold, revenue
        evidence, absent = (self._announcement, self._signature), sorted(self.asked.keys() - self._book.keys())
        record = Round(number, restart, time.time(), seconds, *figures, *evidence, absent, offer.entries)
        self.ledger.commit(record)
        for entry in offer.entries:
            if member := self.door.roster.by_name.get(entry.name):
                self.door.send(member, codec.encode(self.settlement(record, entry)))
        self._review()
        counts = len(self.asked), len(offer.entries), len(accepted)
        totals = m.Totals(m.VERSION, *self._stamp, budget, offer.price, offer.k, sold, revenue, *counts, seconds)
        self._outlets.publish(codec.encode(totals))
        self._outlets.settled(record)

    def settlement(self, record: Round, entry: Entry) -> m.Settle:
        stamp = self.ledger.run, record.restart, record.round
        return m.Settle(m.VERSION, *stamp, entry.verdict, record.price, record.k, entry.grant, entry.payment)

    def _review(self) -> None:
        """Suspend those who keep tying up power or time."""
        roster, number = self.door.roster, self._stamp[2]
        for name, member in self.asked.items():
            entry, why = self._book.get(name), None
            if name in self._passed or (entry and entry.verdict == "accepted"):
                roster.answered(name)
            elif entry and entry.verdict == "rejected":
                self.rejections += 1
                self.door.note(f"{name} rejects round {number} ({entry.rule}): {entry.reason}", logging.WARNING)
                why = roster.rejected(name, number)
            elif entry or member in roster:
                why = roster.missed(name, self._clock(), self.settings.deadline)
            if why and (now_on := roster.by_name.get(name)):
                self.door.tell(now_on.route, "suspended", why)
