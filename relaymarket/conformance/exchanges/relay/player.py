"""Plays all the users of a relay, and holds whatever it sends against the model.

The order of events is certain, however slow the machine. In each phase one user, the holder, keeps its answer back, so
the phase stays open; and a step ends with a PING, whose PONG shows that the relay has dealt with it. One user, Ann,
never leaves or misbehaves, so there is always someone to whom the next round has to open.
"""

import os
from collections.abc import Iterable
from functools import partial
from hashlib import sha256
from math import inf
from random import Random
from time import monotonic

from relaymarket.conformance.exchanges.relay.feed import check_feed
from relaymarket.conformance.exchanges.relay.model import ExpectedEntry, ExpectedRound, RelayModel
from relaymarket.conformance.exchanges.relay.traders import Connection, Trader
from relaymarket.conformance.exchanges.relay.watcher import Phase, Watcher
from relaymarket.conformance.exchanges.script import CannotGoOn, NotPossible, Script
from relaymarket.conformance.harness.base import Failure, require
from relaymarket.conformance.harness.book_checks import check_entries
from relaymarket.conformance.harness.extensions import ALWAYS_IN_USE, offered_part
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.samples import extended_markets
from relaymarket.conformance.samples.random_markets import channel_source, decades, draw_encoder
from relaymarket.conformance.samples.texts import among_unknown_extensions, draw_reason, hard_names
from relaymarket.conformance.spec.messages import Fields, Message, Stamp, read

EARLIEST = 0.97  # of a deadline, before which a phase may not end
LONGEST_WASTE = 15.0  # seconds; an exchange stops once the relay has sat out this much of its deadlines


class RelayPlayer:
    round: ExpectedRound
    holder: Trader

    def __init__(self, kit: RelayHarness, script: Script) -> None:
        self.kit = kit
        self.settings = script.settings
        self.random = Random(script.seed)
        self.market = offered_part(kit, script.settings["market"])
        self.model = RelayModel(kit.relay_keys)
        self.deadline = kit.timer(script.settings["deadline"])
        self.watcher = Watcher(self.model, self.deadline, self.settings["last_round"] or 0, self._check_not_early)
        self.usual_b = decades(self.random, *self.random.choice([(-1, 1), (-3, 0), (-9, 9)]))
        names = ["ann", *hard_names(self.random, script.settings["names"] - 1)]
        self.traders = [Trader(name, kit.list_key(name)) for name in names]
        self.ann = self.traders[0]
        self.phase = Phase.BETWEEN
        self.waiting: list[Trader] = []  # whose answers the phase certainly waits for
        self.answers: dict[Trader, bool] = {}  # of this phase: True for a report or an acceptance that counts
        self.is_excused = False  # the relay may wait for a user that cannot answer
        self.earliest_start = self.seen_start = monotonic()  # the phase began between these two times
        self.earliest_end = monotonic()
        self.spare_deadlines: int | None = None  # which the relay may still spend on a user that has just vanished
        self.is_presence_unsure = False  # the next round may have opened to a user that has left since
        self.secrets: dict[bytes, bytes] = {}  # by their hashes
        self._wasted = 0.0
        self._published: list[Message] = []

    @property
    def stamp(self) -> Stamp:
        return self.round.stamp

    @property
    def joined(self) -> list[Trader]:
        return [trader for trader in self.traders if trader.connection]

    @property
    def gone(self) -> list[Trader]:
        """Those that have said BYE."""
        return [trader for trader in self.traders if trader.connections and not (trader.connection or trader.is_lost)]

    # The relay's life

    def begin(self) -> None:
        kit = self.kit
        kit.configure(
            deadline=self.deadline,
            interval=self.settings["interval"],
            rounds=self.settings["last_round"],
            ledger=kit.folder / "ledger" if self.settings["ledger"] else None,
            feed=kit.address_to_bind() if self.settings["feed"] else None,
        )
        terms = self.settings["terms"] | extended_markets.announced(self.market)
        self.start_relay(terms, self.traders[: self.settings["users"]])
        if self.settings["feed"]:
            self._published, _ = kit.subscribe(self.ann.keys, "observer")

    def start_relay(self, terms: Fields, traders: list[Trader]) -> None:
        """Starts the program, joins these users, of whom Ann is the first, and waits for a round."""
        kit, run_before = self.kit, self.model.run
        if extended_markets.needs_ordinary_values(self.market):
            terms = extended_markets.ordinary_budget(terms)
        price = {"fixed": repr(terms["policy_value"]), "multiple": f"{terms['policy_value']!r}x"}
        kit.settings |= {"power": terms["budget"], "price": price.get(terms["policy"], terms["policy"])}
        kit.settings |= {"reprice_every": terms["reprice_every"], "users": len(traders)} | extended_markets.as_settings(
            terms
        )
        self.phase, self.waiting = Phase.BETWEEN, []
        self.watcher.expect_start(terms)
        with kit.starting() as limit:
            kit.launch(kit.settings)
            self.earliest_end = monotonic()
            self.greet(self.connect(self.ann), within=limit)
        self.greet(*map(self.connect, traders[1:]))
        is_new_run = self.model.run != run_before
        if run_before and self.settings["ledger"]:
            kit.should(not is_new_run, "the same run as before the restart", self.ann.line.welcome, "R-ledger")
        for trader in traders:
            trader.owed_from = 1 if is_new_run else inf
        self.open_round()

    def kill_relay(self) -> list[Trader]:
        """Returns the users that were in the market."""
        check_feed(self.kit, self.model, self._published)
        self.kit.crash()
        joined = self.joined
        for trader in self.traders:
            for connection in filter(None, (trader.connection, trader.former)):
                connection.disconnect()
            trader.connection = trader.former = None
        self.kit.users.clear()
        return joined

    def finish(self) -> None:
        """A fault may show only in the rounds after a step, so one more is played, or all up to the last."""
        self.enter(Phase.BETWEEN)
        self.play_round()
        while self.settings["last_round"]:
            self.enter(Phase.REPORTING)
            if self.round.number == self.settings["last_round"]:
                self.add_users(1)  # who is owed END, though it was in no round
            self.play_round(passing=0.4)
        check_feed(self.kit, self.model, self._published)

    # Connections

    def connect(self, trader: Trader) -> Connection:
        connection = Connection(self.kit, trader, self.watcher.notice)
        connection.encode = draw_encoder(self.random)
        # With other extensions, section 14 would leave open what becomes of an answer on the older connection.
        if not (
            trader.former or trader.connection or (self.model.rounds and trader.name in self.model.rounds[-1].book)
        ):
            trader.greeting = self._draw_greeting()
        connection.greeting = trader.greeting
        self.kit.users.append(connection)
        self.kit.connect(connection)
        trader.connection = connection
        return connection

    def _draw_greeting(self) -> Fields:
        needed = extended_markets.extensions_of(self.market)
        spoken = [name for name in ALWAYS_IN_USE if name not in needed and self.random.random() < 0.6]
        greeting: Fields = {name: self.market[name] for name in ("utility", "relaying") if name in self.market}
        if "rules" in needed:
            greeting["scheme"] = "any"
        if needed or self.random.random() < 0.75:
            greeting["extensions"] = among_unknown_extensions(self.random, needed + spoken)
        return greeting

    def greet(self, *connections: Connection, within: float = 0) -> None:
        """Sends HELLO on each connection, and waits for the WELCOMEs."""
        for connection in connections:
            connection.welcomes.clear()
            connection.heard.clear()
            connection.keep_to_rate()
            connection.hello()
        for connection in connections:
            self._await_welcome(connection, within)

    def _await_welcome(self, connection: Connection, within: float) -> None:
        def is_answered() -> object:
            return connection.welcomes or connection.got("error", code="full")

        self.kit.until(is_answered, f"WELCOME for {connection.label}", "R-welcome", within)
        if not connection.welcomes:
            require(len(self.joined) > 4, f"WELCOME for {connection.label}", "ERROR `full`", "R-welcome")
            raise CannotGoOn  # how many users a relay takes is its own choice
        connection.welcome = welcome = connection.welcomes[0]
        connection.stamp = welcome.stamp or connection.stamp
        connection.ping, connection.unanswered_pings = 1.8 * welcome["ping"], 0

    def hear_from(self, trader: Trader) -> None:
        """A barrier. Having heard from the user, the relay owes it the next round that cannot have opened yet."""
        trader.line.barrier()
        trader.owed_from = min(trader.owed_from, self.next_round_to_open)

    @property
    def next_round_to_open(self) -> int:
        """Between rounds, the next may have opened unseen. It cannot end without Ann."""
        return self.round.number + (2 if self.phase is Phase.BETWEEN else 1)

    def newcomers(self, count: int) -> list[Trader]:
        unused = [trader for trader in self.traders if not trader.connections][:count]
        if len(unused) < count:
            raise NotPossible
        return unused

    def add_users(self, count: int) -> None:
        added = self.newcomers(count)
        self.greet(*map(self.connect, added))
        for trader in added:
            self.take_stock(trader)

    def take_stock(self, trader: Trader) -> None:
        """After a WELCOME: finds out what the relay asks of the connection in this phase, and answers as before.

        A relay may ask again or not, and may or may not wait for a user that it has not asked again.
        """
        self.hear_from(trader)
        self.round.present = None
        connection, entry = trader.line, self.round.book.get(trader.name)
        was_awaited = trader in self.waiting
        if entry:
            entry.has_moved = True
        if was_awaited:
            self.waiting.remove(trader)
        if self.phase is Phase.REPORTING:
            is_asked = connection.has("open", self.stamp)
            if is_asked and entry:
                connection.send_body(entry.report.body)
            elif is_asked and trader not in self.answers and not trader.has_slipped:
                self.waiting.append(trader)
            elif not entry and (is_asked or was_awaited):
                connection.send("pass", self.stamp)
                self.excuse(trader)
        elif self.phase is Phase.JUDGING and entry:
            if trader in self.answers:
                connection.send("verdict", self.stamp, **self._verdict_fields(trader, self.answers[trader]))
            elif was_awaited and connection.has("grant", self.stamp):
                self.waiting.append(trader)
            elif was_awaited or connection.has("grant", self.stamp):
                self.send_verdict(trader)
                entry.verdicts += ("silent",)
                self.excuse(trader)
        connection.barrier()

    def excuse(self, trader: Trader) -> None:
        """The relay may hold this phase against the user, and may wait for it until the deadline."""
        trader.has_slipped = self.is_excused = True

    def remove(self, trader: Trader) -> Connection:
        """Takes a user out of the market, whose report stays in the book. Returns its connection."""
        connection, trader.connection, trader.owed_from = trader.line, None, inf
        if self.phase is not Phase.BETWEEN:
            if entry := self.round.book.get(trader.name):
                entry.has_left = True
            trader.has_slipped |= trader in self.waiting or bool(entry and self.phase is Phase.REPORTING)
        if trader in self.waiting:
            self.waiting.remove(trader)
        return connection

    def retire(self, trader: Trader, connection: Connection) -> None:
        """Keeps a connection that no longer speaks for the user, in place of any older one."""
        if trader.former and trader.former is not connection:
            trader.former.disconnect()
        trader.former = connection

    # Answers

    def report_fields(self, trader: Trader, stamp: Stamp | None = None) -> Fields:
        """A REPORT or a BID, on a channel drawn for this round's book."""
        connection = trader.connection or trader.former
        assert connection
        fields = connection.draft(stamp or self.stamp)
        a, b = channel = self._draw_channel()
        if "negotiate" in self.market:
            self.round.untold.setdefault(trader.name, {"a": a, "b": b})
        else:
            fields |= extended_markets.with_weight(self.random, channel, self.market)
        if connection.welcome.lists("provable-charges"):
            secret = os.urandom(16)
            fields["secret_hash"] = sha256(secret).digest()
            self.secrets[fields["secret_hash"]] = secret
        return fields

    def draft(self, trader: Trader, stamp: Stamp | None = None, **changes: object) -> bytes:
        connection = trader.connection or trader.former
        assert connection
        return connection.encode(self.report_fields(trader, stamp) | changes)

    def send_report(self, trader: Trader, body: bytes = b"") -> None:
        body = body or self.draft(trader)
        self.round.book[trader.name] = ExpectedEntry(read(body, "user", keys=False))
        self.mark_answered(trader, counts=True)
        trader.line.send_body(body)

    def send_pass(self, trader: Trader) -> None:
        self.mark_answered(trader, counts=False)
        trader.line.send("pass", self.stamp)

    def send_verdict(self, trader: Trader, accepted: bool = True) -> None:
        self.round.book[trader.name].verdicts = ("accepted" if accepted else "rejected",)
        trader.has_rejected |= not accepted
        self.mark_answered(trader, counts=accepted)
        trader.line.send("verdict", self.stamp, **self._verdict_fields(trader, accepted))

    def _verdict_fields(self, trader: Trader, accepted: bool) -> Fields:
        if not accepted:
            why = {"rule": "surplus", "reason": draw_reason(self.random)}
            return {"accepted": False} | self.random.choice([why, why, {"rule": "x" * 32}, {"rule": ""}, {}])
        secret = self.secrets.get(self.round.book[trader.name].report.fields.get("secret_hash", b""))
        return {"accepted": True, "secret": secret} if secret else {"accepted": True}

    def mark_answered(self, trader: Trader, counts: bool) -> None:
        self.answers[trader] = counts
        if trader in self.waiting:
            self.waiting.remove(trader)

    def answer(self, traders: Iterable[Trader], passing: float = 0.15) -> None:
        """These users answer honestly, in a random order. `passing` is the chance that one sends PASS."""
        for trader in self.random.sample(traders := list(traders), len(traders)):
            if self.phase is Phase.JUDGING:
                self.send_verdict(trader)
            elif self.random.random() < passing:
                self.send_pass(trader)
            else:
                self.send_report(trader)

    def pick(self, phase: Phase) -> Trader:
        """Plays on to this phase, and gives a user that has yet to answer and is free to misbehave."""
        for _ in range(8):
            self.enter(phase)
            if free := [trader for trader in self.waiting if trader not in (self.ann, self.holder)]:
                return self.random.choice(free)
            if sum(not trader.may_be_suspended for trader in self.joined) < 3:
                self.add_users(1)
            self.end_phase(passing=0)
        raise NotPossible

    # Phases

    def enter(self, phase: Phase) -> None:
        """Plays on honestly until a round is in this phase."""
        while self.phase is not phase:
            if self.phase is Phase.BETWEEN:
                self.open_round()
            else:
                self.end_phase(passing=0 if phase is Phase.JUDGING else 0.15)

    def play_round(self, passing: float = 0.15) -> None:
        self.enter(Phase.REPORTING)
        self.end_phase(passing)
        self.enter(Phase.BETWEEN)

    def open_round(self) -> None:
        kit, ann, after = self.kit, self.ann.line, self.watcher.position[0]

        def opens() -> list[Message]:
            return [found for (type, _), found in ann.filed.items() if type == "open" and found["round"] != after]

        ann.forget_before(after)
        limit = kit.patience + 2 * self.deadline + self.settings["interval"]
        kit.until(lambda: opens() or self.watcher.has_ended, f"OPEN for {ann.label}", "R-open", limit)
        if not opens():
            raise CannotGoOn  # the last round was one of those that no user saw
        self.round = self.model.open(opens()[0])
        self._begin_phase(Phase.REPORTING)
        self.secrets.clear()
        self._draw_channel = channel_source(self.random, self.model.terms, self.usual_b)
        if extended_markets.needs_ordinary_values(self.market):
            self._draw_channel = partial(extended_markets.ordinary_channel, self.random)
        self.holder, self.ann.owed_from = self.ann, self.round.number

        for trader in self.joined:
            connection = trader.line
            connection.forget_before(self.round.number)
            if trader is self.ann or (trader.owed_from <= self.round.number and not trader.may_be_suspended):
                self._await(connection, "open", "R-wake" if trader.slips else "R-open")
            elif not connection.has("open", self.stamp):
                self.hear_from(trader)
            if connection.has("open", self.stamp):
                self.waiting.append(trader)
                trader.owed_from = min(trader.owed_from, self.round.number)
            elif trader.has_slipped:  # it joined again between rounds, so OPEN may have gone to its old connection
                connection.send("pass", self.stamp)
                self.is_excused = True
        if not (self.is_excused or self.is_presence_unsure or any(trader.is_lost for trader in self.traders)):
            self.round.present = len(self.waiting)
        self.is_presence_unsure = False
        self.is_excused |= "negotiate" in self.market  # whose steps take their time

    def end_phase(self, passing: float = 0.15) -> None:
        """Everyone who has yet to answer does so."""
        if self.waiting:
            self.earliest_end = monotonic()
        self.answer(self.waiting, passing)
        self.await_prompt_end()

    def await_prompt_end(self) -> None:
        """After the last answer."""
        kit, answered = self.kit, monotonic()
        expected = f"{'PRICE' if self.phase is Phase.REPORTING else 'SETTLE'} of round {self.round.number}"
        rule = "R-book" if self.phase is Phase.REPORTING else "R-settle"
        if not self.round.book:
            expected, rule = f"the round after {self.round.number}, whose book is empty", "R-open"
        limit = kit.patience + 2 * self.deadline + self.settings["interval"]
        kit.until(self.watcher.is_phase_over, expected, rule, limit)
        shows_its_end = any(not entry.has_left for entry in self.round.book.values())
        if shows_its_end and monotonic() - answered > 0.5 * self.deadline:
            self._account_for_delay()
        kit.timer_was_met()
        self.leave_phase()

    def _account_for_delay(self) -> None:
        self.kit.depends_on_timing()
        self._wasted += self.deadline
        came = f"a wait for the deadline in round {self.round.number}"
        if self.is_excused:
            pass
        elif self.spare_deadlines:
            self.spare_deadlines -= 1
        elif self.spare_deadlines == 0 and not self.kit.unmet:
            raise Failure("at most two deadlines for a user that has vanished", came, "R-away")
        else:
            self.kit.should(False, "the end of the phase once all have answered", came, "R-prompt")
        if self._wasted > LONGEST_WASTE and self.kit.unmet:
            raise CannotGoOn

    def _check_not_early(self, found: Message) -> None:
        """The phase cannot have begun before `earliest_start`, so a slow machine can only lengthen it."""
        lasted = monotonic() - self.earliest_start
        if self.waiting and lasted < EARLIEST * self.deadline:
            names = ", ".join(trader.name for trader in self.waiting[:5])
            came = f"{found.type.upper()} after at most {lasted:.3f} s"
            self.kit.depends_on_timing()
            raise Failure(f"a wait of {self.deadline:g} s for the answer of {names}", came, "R-wait")

    def leave_phase(self) -> None:
        """Takes what the relay sends at the end of a phase."""
        for trader in self.waiting:
            trader.has_slipped = True
        if self.phase is Phase.REPORTING:
            self._take_offers()
        else:
            self._take_settles()

    def _begin_phase(self, phase: Phase) -> None:
        self.phase, self.watcher.position = phase, (self.round.number, phase)
        self.waiting, self.answers, self.is_excused = [], {}, False
        self.earliest_start, self.seen_start = self.earliest_end, monotonic()
        if phase is not Phase.BETWEEN:
            self.kit.depends_on_timing(after=self.earliest_start + 0.95 * self.deadline - monotonic())

    def _in_book(self) -> list[Trader]:
        return [trader for trader in self.joined if trader.name in self.round.book]

    def _take_offers(self) -> None:
        self._begin_phase(Phase.JUDGING)
        if "negotiate" in self.market:
            self._drop_lost_bids()
        offers = {}
        for trader in self._in_book():
            connection = trader.line
            if self.round.book[trader.name].has_left:  # and has come back, which need not bring it the offer
                connection.barrier()
                if not connection.has("grant", self.stamp):
                    continue
            offers[trader.name] = self._await(connection, "price", "R-book"), self._await(connection, "grant", "R-book")
            self.waiting.append(trader)
        self.is_excused = len(offers) < len(self.round.book)
        if offers:
            self.model.check_offers(offers)
            if "open_book" in self.market:
                self._check_books()
            self.holder = self.ann if self.ann in self.waiting else self.waiting[0]
        else:
            self.await_prompt_end()

    def _drop_lost_bids(self) -> None:
        """A DEMAND counts only on the connection of the BID, so a user that has changed that may be left out."""
        for trader in self.traders:
            entry = self.round.book.get(trader.name)
            if entry and (entry.has_left or entry.has_moved):
                if trader.connection:
                    trader.line.barrier()
                if not (trader.connection and trader.line.has("grant", self.stamp)):
                    del self.round.book[trader.name]
                    trader.has_slipped = True

    def _check_books(self) -> None:
        """Every user of a small book has its entries checked, and a few users of a large one."""
        book = self.round.book
        signers = {book[trader.name].report.body: trader.keys for trader in self.traders if trader.name in book}
        for trader in self.waiting[:3] + self.waiting[3:][-3:]:
            pages = [page for page in trader.line.pages if page.stamp == self.stamp]
            check_entries(pages, trader.line.filed["price", self.stamp], signers)

    def _take_settles(self) -> None:
        self._begin_phase(Phase.BETWEEN)
        for trader in self._in_book():
            if not self.round.book[trader.name].has_left:
                self.model.check_settle(trader.name, self._await(trader.line, "settle", "R-settle"))
        self.model.finished = self.round.number
        for trader in self.traders:
            if trader.has_slipped:
                trader.has_slipped, trader.owed_from = False, inf
                trader.slips += 1
        self.kit.progress = f"round {self.round.number:,}"
        if self.round.number == self.settings["last_round"]:
            self.settings["ending"](self)
            raise CannotGoOn

    def _await(self, connection: Connection, type: str, rule: str) -> Message:
        if not connection.has(type, self.stamp):
            expected = f"{type.upper()} of round {self.round.number} for {connection.label}"
            self.kit.until(lambda: connection.has(type, self.stamp), expected, rule)
        return connection.filed[type, self.stamp]
