"""The relay's state machine: docs/protocol.md, section 4.

It does no I/O. Messages and the time go in, and `events` come out. `PHASES`, at the end, is the specification's table.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from math import inf

from protocol import codec
from protocol import messages as m
from protocol.extensions import agreed_extensions, differs_at_hello
from protocol.keys import PublicKey
from protocol.limits import MAX_USERS
from relay_node.connections import FORGET_AFTER_PINGS, Connections, Member, Refused
from relay_node.events import Carry, Commit, Event, Finished, LookUp, NoteCarried, Publish, Sound
from relay_node.negotiation import Negotiation
from relay_node.open_round import OpenRound
from relay_node.records import Round, Start
from relay_node.schedule import STALL_PINGS, Schedule
from relay_node.seller import Seller
from relay_node.settings import Settings
from relay_node.suspensions import Suspensions


class Phase(Enum):
    BETWEEN = "between rounds"
    REPORTING = "reporting"
    NEGOTIATING = "negotiating"
    JUDGING = "judging"
    CARRYING = "carrying"
    ENDING = "ending"
    DONE = "done"


class Trigger(Enum):
    ROUND_DUE = "it is time for a round"
    RUN_OVER = "the last round is committed"
    ANSWERED = "all have answered, or the deadline passes"
    AGREED = "the search has ended"
    CARRIED = "every payload is relayed, or the deadline passes"


class Relay:
    def __init__(
        self,
        settings: Settings,
        seller: Seller,
        start: Start,
        listed: Mapping[str, PublicKey] | None,
        now: float,
        room: int = MAX_USERS,
    ) -> None:
        """`listed` holds the users' keys by their CURVE key. `room` is how many connections the server can hold."""
        self.settings = settings
        self.seller = seller
        self.phase = Phase.BETWEEN
        self.stamp = start.stamp  # Its round is the open one, or else the last.
        self.events: list[Event] = []
        self.connections = Connections(self.events, listed, settings, room)
        self.connections.known.update(dict.fromkeys(start.returning))
        self.suspensions = Suspensions()
        self.schedule = Schedule(settings, self.connections, self.suspensions)
        self.schedule.await_return(start.returning, now)
        self.rejections = 0
        self._carries = settings.air is not None  # Whether something reports which grants were really relayed.
        self._radio_works = True
        self._listed = listed
        self._round: OpenRound | None = None
        self._committed = start.stamp.round
        self._previous_price = start.previous_price
        self._previous_seal = start.seal
        self._deadline_at: float | None = None
        self._tidy_at = -inf
        self._ticked_at = now

    @property
    def round(self) -> OpenRound:
        assert self._round, "no round has been opened"
        return self._round

    def attendance(self, now: float) -> tuple[frozenset[str], frozenset[str]]:
        """Who has joined, and which of them the next round would not ask."""
        joined = frozenset(self.connections.by_name)
        return joined, joined.difference(self.schedule.present(self._committed + 1, now))

    def successor(self, settings: Settings, seller: Seller, start: Start, now: float) -> Relay:
        """The relay that goes on from this one under other terms. Its first events tell the users to join again."""
        start = start._replace(returning=set(self.connections.by_name))
        relay = Relay(settings, seller, start, self._listed, now, self.connections.room)
        relay.rejections = self.rejections
        relay._carries = self._carries
        for route in self.connections.by_route:
            relay.connections.send_error(route, "not-joined", "the relay has started again, on new terms")
        return relay

    # What a radio does goes in here.

    def expect_carrying(self) -> None:
        """Something other than the air will say which grants were really relayed."""
        self._carries = True

    def radio_checked(self, works: bool) -> None:
        self._radio_works = works

    def estimated(self, stamp: m.Stamp, name: str, a: float) -> None:
        if stamp == self.stamp:
            self.round.estimates[name] = a

    def carried(self, stamp: m.Stamp, name: str) -> None:
        if stamp == self.stamp:
            self.round.mark_carried(name)

    def carrying_ended(self) -> None:
        """No more of this round's payloads will be relayed."""
        self.round.uncarried.clear()

    # Time goes in here.

    def tick(self, now: float, may_open: Callable[[Sequence[str]], bool]) -> float:
        """Take at most one step of the table. Returns when to call again, unless a message comes first.

        `may_open` is given the names of those who would be asked, and can hold a round back.
        """
        self._keep_house(now)
        trigger, due = self._next_trigger(now)
        if now < due:
            return min(due, self._tidy_at)
        if trigger is Trigger.ROUND_DUE and not may_open(list(self.schedule.present(self._committed + 1, now))):
            return self._tidy_at
        table = RADIO_PHASES if self._carries else PHASES
        if self.settings.terms.negotiate:
            table = table | NEGOTIATION_ROWS
        action, self.phase = table[self.phase, trigger]
        self.connections.stop_waiting()
        self._deadline_at = None
        action(self, now)
        return now

    def _next_trigger(self, now: float) -> tuple[Trigger, float]:
        if self.phase is Phase.NEGOTIATING and self.round.negotiation.agreement:
            return Trigger.AGREED, now
        if self.phase is not Phase.BETWEEN:
            # A deadline starts at the tick after the question, when the driver has sent that.
            if self._deadline_at is None:
                self._deadline_at = now + self.settings.deadline
            if self.phase is Phase.CARRYING:
                return Trigger.CARRIED, self._deadline_at if self.round.uncarried else now
            return Trigger.ANSWERED, self._deadline_at if self.connections.awaited else now
        if self._committed >= (self.settings.rounds or inf):
            return Trigger.RUN_OVER, self.schedule.gathered_at(self._committed)
        return Trigger.ROUND_DUE, self.schedule.next_round_at(self._committed, now)

    def _keep_house(self, now: float) -> None:
        ping = self.connections.ping
        if now - self._ticked_at > STALL_PINGS * ping and self.phase is Phase.BETWEEN and self._committed:
            # A callback or a full pipe has held the relay up for so long that its users are joining again.
            self.schedule.await_return(set(self.schedule.present(self._committed + 1, now)), now)
        self._ticked_at = now
        if now >= self._tidy_at:
            self._tidy_at = now + 1
            long_ago = now - FORGET_AFTER_PINGS * ping
            self.suspensions.forget(long_ago, joined=self.connections.by_name)
            self.connections.each_second(long_ago)

    # These are the actions of the table.

    def _open(self, now: float) -> None:
        self.stamp = self.stamp._replace(round=self._committed + 1)
        opened = m.Open(**self.stamp.header, **self.seller.terms, deadline=self.settings.deadline)
        asked = self.schedule.present(opened.round, now)
        self._round = OpenRound(opened, now, self.seller, known=set(self.connections.known), asked=asked)
        self.schedule.opened(now)
        if opened.radio:
            self.events.append(Sound(self.stamp, opened.budget))
        frame = codec.encode(opened)
        for member in asked.values():
            self.connections.ask(member, frame)

    def _offer(self, now: float) -> None:
        round = self.round
        if not self._radio_works:
            round.empty_the_book()
        for member in round.leave_out_unreadable_weights():
            reason = "the report is left out, since another user of this open book knows nothing of weights"
            self.connections.send_error(member.route, "weight", reason)
        price = self.seller.price_to_ask(round.opened, self._previous_price)
        round.offer = self.seller.make_offer(round.opened, list(round.book.values()), price)
        self._announce()

    def _begin_negotiation(self, now: float) -> None:
        round = self.round
        if not self._radio_works:
            round.empty_the_book()
        price = self.seller.price_to_ask(round.opened, self._previous_price)
        round.negotiation = Negotiation(round.opened, list(round.book), price, self._previous_price)
        self._quote()

    def _take_step(self, now: float) -> None:
        self.round.negotiation.end_step()
        self._quote()

    def _quote(self) -> None:
        negotiation = self.round.negotiation
        if negotiation.agreement is None:
            frame = codec.encode(negotiation.quote)
            for name in negotiation.answering:
                self.connections.ask(self.round.asked[name], frame)

    def _offer_agreed(self, now: float) -> None:
        round = self.round
        for name, reason in round.negotiation.disbelieved().items():
            self.connections.send_error(round.asked[name].route, "demand", f"it is left out of the round: {reason}")
        round.offer = self.seller.offer_agreed(round.negotiation, round.book)
        round.book = {entry.name: entry for entry in round.offer.entries}
        self._announce()

    def _announce(self) -> None:
        round = self.round
        round.announcement = announcement = self.seller.announce(round.opened, round.offer, self._previous_seal)
        self._previous_price = announcement.price
        for name, frames in announcement.frames.items():
            if name in round.book:
                self.connections.ask(round.asked[name], *frames)
        self.events.append(Publish(codec.to_frame(announcement.body, announcement.signature)))

    def _commit(self, now: float) -> None:
        self.seller.close_book(self.round.offer)
        if self._carries:
            self.round.await_carrying()
        self.events.append(Commit(self.round.record(now, still_known=self.connections.known)))

    def committed(self, record: Round, seal: bytes, now: float) -> None:
        """The ledger has the round, so its users may be told."""
        self._committed = record.round
        self._previous_seal = seal
        for entry in record.users:
            if member := self.connections.by_name.get(entry.name):
                self.connections.send(member, codec.encode(self.seller.settlement(self.stamp, record, entry)))
        self._count_faults(now)
        self.round.committed = record
        if self._carries:
            self.events.append(Carry(self.stamp, record))
        else:
            self._finish(now)

    def _note_carried(self, now: float) -> None:
        record = self.round.committed
        self.events.append(NoteCarried(record))
        for entry in record.users:
            if entry.carried is False:
                self.connections.log(
                    f"{entry.name} is charged in round {record.round}, and was not carried", logging.WARNING
                )
        self._finish(now)

    def _finish(self, now: float) -> None:
        record = self.round.committed
        self.schedule.closed(now)
        if self.settings.feed_users:
            self.events.extend(Publish(codec.encode(self.round.feed_entry(entry))) for entry in record.users)
        self.events.append(Publish(codec.encode(self.round.totals(record))))
        self.events.append(Finished(record))

    def _count_faults(self, now: float) -> None:
        number = self.stamp.round
        for name, member in self.round.asked.items():
            entry = self.round.book.get(name)
            suspended = None
            if name in self.round.passed or (entry and entry.verdict == "accepted"):
                self.suspensions.answered(name)
            elif entry and entry.verdict == "rejected":
                self.rejections += 1
                self.connections.log(f"{name} rejects round {number} ({entry.rule}): {entry.reason}", logging.WARNING)
                suspended = self.suspensions.rejected(name, number)
            elif entry or member in self.connections:
                suspended = self.suspensions.missed(name, now, self.settings.deadline)
            if suspended and name in self.connections.by_name:
                self.connections.send_error(self.connections.by_name[name].route, "suspended", suspended)

    def _end(self, now: float) -> None:
        frame = codec.encode(m.End(**self.stamp.header))
        for member in self.connections.by_name.values():
            self.connections.ask(member, frame)
        self.events.append(Publish(frame))

    def _exit(self, now: float) -> None:
        """The driver stops at the phase DONE."""

    # Messages go in here.

    def receive(self, route: bytes, curve: str, frame: bytes, now: float) -> None:
        """Take a message from the connection `route`, which came under the key `curve` if there are keys."""
        connections = self.connections
        member = connections.sender(route, curve, now)
        try:
            message, body, signature = codec.decode(frame, codec.FROM_USER, self._listed is not None)
        except codec.Malformed as fault:
            if connections.within_rate(route):
                connections.send_error(route, fault.code, str(fault))
            if member and fault.code != "version":
                # If that was its answer, the others should not wait for a better one.
                connections.awaited.discard(member)
            return
        if member in connections.awaited and self._take_answer(member, message, body, signature):
            connections.awaited.remove(member)
        elif (member and isinstance(message, m.Bye)) or connections.within_rate(route):
            # BYE counts even past the rate, or a round would wait for a user that has left.
            self._serve(route, curve, member, message, now)

    def receive_several_frames(self, route: bytes) -> None:
        if self.connections.within_rate(route):
            self.connections.send_error(route, "malformed", "a message is one frame, and this one had several")
        self.connections.close(route, "is dropped")

    def lose_connection(self, route: bytes) -> None:
        self.connections.close(route, "has gone")

    def lose_connections(self, now: float) -> None:
        """Every connection has been cut. The next round waits for their users to join again."""
        self.schedule.await_return(set(self.schedule.present(self._committed + 1, now)), now)
        for route in list(self.connections.by_route):
            self.connections.close(route, "is cut off")

    def _take_answer(self, member: Member, message: m.Message, body: bytes, signature: bytes) -> bool:
        """Whether this is the answer that the phase waits for."""
        if not isinstance(message, m.Stamped) or message.stamp != self.stamp:
            return False
        try:
            if isinstance(message, (m.Report, m.Bid)) and self.phase is Phase.REPORTING:
                self.round.take_report(member, message, body, signature)
            elif isinstance(message, m.Pass) and self.phase is Phase.REPORTING:
                self.round.passed.add(member.name)
            elif isinstance(message, m.Verdict) and self.phase is Phase.JUDGING:
                self.round.take_verdict(member, message)
            elif isinstance(message, m.Demand) and self.phase is Phase.NEGOTIATING:
                if message.step != self.round.negotiation.quote.step:
                    return False
                self.round.negotiation.take_demand(member.name, message)
            else:
                return False
        except Refused as refusal:
            self.connections.send_error(member.route, refusal.code, str(refusal))
        return True

    def _serve(self, route: bytes, curve: str, member: Member | None, message: m.Message, now: float) -> None:
        """HELLO, BYE, PING and RECALL are served in every phase."""
        if isinstance(message, m.Hello):
            try:
                if difference := differs_at_hello(self.seller.terms, message):
                    raise Refused("version", difference)
                extensions = agreed_extensions(self.seller.terms, message)
                self._welcome(self.connections.admit(route, curve, message.name, now), extensions)
            except Refused as refusal:
                self.connections.send_error(route, refusal.code, str(refusal))
        elif isinstance(message, m.Bye):
            if member:
                self.connections.leave(member, "has left")
        elif member is None:
            self.connections.send_error(route, "not-joined", "the relay does not know this connection")
        elif isinstance(message, m.Ping):
            self.connections.send(member, codec.encode(m.Pong(**self.stamp.header)))
        elif isinstance(message, m.Recall):
            self.events.append(LookUp(member.name, message))

    def _welcome(self, member: Member, extensions: tuple[str, ...]) -> None:
        member.extensions = extensions
        self.schedule.joined(member.name)
        welcome = m.Welcome(**self.stamp.header, ping=self.connections.ping, extensions=extensions)
        self.connections.send(member, codec.encode(welcome))
        if self.phase is Phase.ENDING:
            self.connections.ask(member, codec.encode(m.End(**self.stamp.header)))
        elif self.phase is Phase.REPORTING and self.round.asked.get(member.name, member) is not member:
            self.round.ask_again(member)
            self.connections.ask(member, codec.encode(self.round.opened))

    def looked_up(self, name: str, recall: m.Recall, record: Round | None) -> None:
        """Answer a RECALL. `record` is the ledger's round of that number, with only this user's entry."""
        ours = recall.run == self.stamp.run
        unfinished = ours and recall.round > self._committed
        if name not in self.connections.by_name or (unfinished and recall.restart >= self.stamp.restart):
            return
        if ours and record and record.restart == recall.restart and record.users:
            answer = self.seller.settlement(recall.stamp, record, record.users[0])
        else:
            verdict: m.Unsettled = "absent" if unfinished or (ours and record) else "unknown"
            answer = m.Settle(**recall.stamp.header, verdict=verdict, price=0.0, k=0.0, grant=0.0, payment=0.0)
        self.connections.send(self.connections.by_name[name], codec.encode(answer))


# In each phase, a trigger sets off an action and leads to the next phase.
PHASES: dict[tuple[Phase, Trigger], tuple[Callable[[Relay, float], None], Phase]] = {
    (Phase.BETWEEN, Trigger.ROUND_DUE): (Relay._open, Phase.REPORTING),
    (Phase.REPORTING, Trigger.ANSWERED): (Relay._offer, Phase.JUDGING),
    (Phase.JUDGING, Trigger.ANSWERED): (Relay._commit, Phase.BETWEEN),
    (Phase.BETWEEN, Trigger.RUN_OVER): (Relay._end, Phase.ENDING),
    (Phase.ENDING, Trigger.ANSWERED): (Relay._exit, Phase.DONE),
}
NEGOTIATION_ROWS = {
    (Phase.REPORTING, Trigger.ANSWERED): (Relay._begin_negotiation, Phase.NEGOTIATING),
    (Phase.NEGOTIATING, Trigger.ANSWERED): (Relay._take_step, Phase.NEGOTIATING),
    (Phase.NEGOTIATING, Trigger.AGREED): (Relay._offer_agreed, Phase.JUDGING),
}
RADIO_PHASES = PHASES | {
    (Phase.JUDGING, Trigger.ANSWERED): (Relay._commit, Phase.CARRYING),
    (Phase.CARRYING, Trigger.CARRIED): (Relay._note_carried, Phase.BETWEEN),
}
