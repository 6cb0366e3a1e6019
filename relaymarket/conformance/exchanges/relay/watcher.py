"""What has to hold of every message of a relay, whenever it comes, and how far those messages show the relay to be."""

from collections.abc import Callable
from enum import IntEnum
from math import inf

from relaymarket.conformance.exchanges.relay.demands import answer_quote
from relaymarket.conformance.exchanges.relay.model import RelayModel
from relaymarket.conformance.exchanges.relay.traders import Connection
from relaymarket.conformance.harness.base import Failure, require
from relaymarket.conformance.spec.messages import Fields, Message
from relaymarket.conformance.spec.offers import all_terms


class Phase(IntEnum):
    REPORTING = 0
    JUDGING = 1
    BETWEEN = 2


PHASE_BEGUN_BY = {"open": Phase.REPORTING, "price": Phase.JUDGING, "grant": Phase.JUDGING, "settle": Phase.BETWEEN}


class Watcher:
    def __init__(
        self, model: RelayModel, deadline: float, last_round: int, on_phase_end: Callable[[Message], None]
    ) -> None:
        """`last_round` is 0 for a run without one. `on_phase_end` gets the first message of a later phase."""
        self.model = model
        self.deadline = deadline
        self.last_round = last_round
        self.has_ended = False
        self.position = 0, Phase.BETWEEN  # the round and the phase that the kit is in
        self._reached = self.position  # and those that the relay's messages have shown
        self._starting_on: Fields | None = None  # the terms of a relay that has yet to welcome anyone
        self._on_phase_end = on_phase_end

    def expect_start(self, terms: Fields) -> None:
        self.position = self._reached = 0, Phase.BETWEEN
        self._starting_on = terms

    def is_phase_over(self) -> bool:
        return self._reached > self.position

    def notice(self, connection: Connection, found: Message) -> None:
        if found.type == "welcome":
            self._notice_welcome(connection, found)
        if found.type not in ("error", "settle"):
            self.model.check_stamp(found)
        if found.type in ("error", "pong", "welcome"):
            return
        to = connection.label
        require(connection.was_welcomed, f"WELCOME for {to} before anything of a round", found, "R-welcome")
        if connection.is_replaced and found.type != "settle":  # that of a user who has left may go anywhere
            raise Failure(f"nothing of a round for {to}, which was replaced", found, "R-rejoin")
        self.model.check_private(connection.name, found)
        if found.type == "end":
            self.has_ended = True
            require(self.last_round, "no END, since the relay has no last round", found, "R-end")
            self._notice_progress((self.last_round, Phase.BETWEEN), found)
        elif found.type == "open":
            is_right = all_terms(found.fields) == all_terms(self.model.terms) and found["deadline"] == self.deadline
            require(is_right, f"OPEN with {self.model.terms} and the deadline {self.deadline!r}", found, "R-open")
            require(found["round"] <= connection.left_after, f"no OPEN for {to}, which has left", found, "R-open")
            last = self.last_round or inf
            require(found["round"] <= last, f"END after round {last}", found, "R-end")
            if not self.model.may_have_missed_rounds:
                require(found["round"] >= self.position[0], "no OPEN of an earlier round", found, "R-stamp")
            self._notice_progress((found["round"], Phase.REPORTING), found)
        elif self.model.rounds and found.stamp == self.model.rounds[-1].stamp:
            self._notice_offer(connection, found)

    def _notice_welcome(self, connection: Connection, welcome: Message) -> None:
        if self._starting_on:
            terms, self._starting_on = self._starting_on, None
            self.model.start(terms, welcome)
        listed = connection.greeting.get("extensions", [])
        unasked = [name for name in welcome.fields.get("extensions", []) if name not in listed]
        require(not unasked, f"WELCOME with no other extensions than {listed}", unasked, "R-extensions")

    def _notice_offer(self, connection: Connection, found: Message) -> None:
        """Takes a QUOTE, PRICE, GRANT or SETTLE of the latest round."""
        is_in_book = connection.name in self.model.rounds[-1].book
        if found.type == "quote" and is_in_book:
            answer_quote(connection, self.model.rounds[-1], found)
        elif found.type == "settle" and found["verdict"] in ("absent", "unknown"):
            require(not is_in_book, f"no such SETTLE for {connection.label}, whose report counts", found, "R-settle")
        elif found.type in PHASE_BEGUN_BY:
            expected = f"no {found.type.upper()} for {connection.label}, who has no report that counts"
            require(is_in_book or found.type == "price", expected, found, "R-book")
            self._notice_progress((found["round"], PHASE_BEGUN_BY[found.type]), found)

    def _notice_progress(self, position: tuple[int, Phase], found: Message) -> None:
        if position > self.position and not self.is_phase_over():
            self._on_phase_end(found)
        self._reached = max(self._reached, position)
