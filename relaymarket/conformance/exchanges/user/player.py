"""Plays the relay of a user, and holds whatever it sends against the model.

Messages on one connection arrive in order. So when the user's next answer comes, it has dealt with all that went
before, and an answer that it should not have given has come too.
"""

from enum import IntEnum
from random import Random

from relaymarket.conformance.exchanges.script import Script
from relaymarket.conformance.exchanges.user.model import Judgement, UserModel
from relaymarket.conformance.exchanges.user.quotes import Quoter
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.extensions import ALWAYS_IN_USE, offered_part
from relaymarket.conformance.harness.user import UserHarness
from relaymarket.conformance.samples import extended_markets, open_books, random_offers
from relaymarket.conformance.samples.random_markets import draw_encoder
from relaymarket.conformance.samples.texts import TWINS
from relaymarket.conformance.spec.encodings import pack, widest
from relaymarket.conformance.spec.keys import SecretKeys, to_frame
from relaymarket.conformance.spec.messages import Fields, Message, Stamp, message, read
from relaymarket.conformance.spec.offers import message_of, numbers_of
from relaymarket.conformance.spec.utilities import valuer_of

MOST_UNSETTLED = 20  # more than this, and a user may well recall them in batches


class Stage(IntEnum):
    BETWEEN = 0
    REPORTED = 1
    HALF_OFFERED = 2  # all of the offer has been sent but its last message
    JUDGED = 3


class UserPlayer:
    opened: Fields
    offer: Fields
    verdict: Message
    quoter: Quoter

    def __init__(self, kit: UserHarness, script: Script) -> None:
        self.kit = kit
        self.settings = script.settings
        self.random = Random(script.seed)
        self.model = UserModel()
        self.channel = script.settings["channel"]
        self.market = offered_part(kit, script.settings["market"])
        self.stated = extended_markets.with_weight(self.random, self.channel, self.market)
        self.user = valuer_of(self.market | self.stated)
        self.terms = random_offers.terms_for(self.random, self.channel)
        self.stage = Stage.BETWEEN
        self.lost: dict[Stamp, Fields] = {}  # the SETTLEs that the user has yet to get
        self.recalled: set[Stamp | None] = set()  # on this connection
        self.earlier_runs: list[str] = []
        self.has_answered = False  # since its latest WELCOME
        self.has_a_grievance = False  # so that it may exit with another status than 0
        self.may_put_off_recalls = False
        self.times_replaced = 0
        self.frames: list[bytes] = []  # this round's offer
        self._book_fault: str | None = None
        self._is_signed = True
        self._connections = self._reports = 0

    # The user's life

    def begin(self) -> None:
        kit = self.kit
        kit.on_message, kit.ignoring = self._notice, "U-stale"
        kit.answering.remove("recall")
        kit.market, name = extended_markets.announced(self.market), self.settings["name"]
        self.draw_extensions()
        self.model.welcome(kit.run, kit.restart)
        if "open_book" in self.market:
            folder = kit.folder if kit.keyed else None
            self._others = open_books.OtherUsers(self.random, name, self.settings["others"], folder)
        more = extended_markets.as_settings(kit.market | {"cost": None})
        more |= {field: self.stated[field] for field in ("d", "weight") if field in self.stated}
        if ":" in kit.market.get("scheme", ""):
            more["scheme"] = "any"
        kit.start((self.stated["a"], self.stated["b"]), name, self.settings["ping"], **more)

    def draw_extensions(self) -> None:
        """For a new run or restart: those that the market needs, and any of the others."""
        needed = extended_markets.extensions_of(self.market)
        others = [name for name in ALWAYS_IN_USE if name not in needed and self.random.random() < 0.6]
        self.kit.extensions = needed + others

    def finish(self) -> None:
        """A fault may show only in the rounds after a step, so one more is played before the end."""
        self.enter(Stage.BETWEEN)
        self.play_round()
        self.model.check_salts()
        self.settings["ending"](self)

    def welcomed(self) -> None:
        """Call when the user has joined again."""
        kit = self.kit
        self.model.welcome(kit.run, kit.restart)
        self.has_answered, self.recalled = False, set()
        self.await_recalls("on joining the same run again")

    def await_recalls(self, when: str, within: float = 0) -> None:
        kit = self.kit
        due = self.model.unsettled.keys() & self.lost.keys()
        if not kit.unmet and not self.may_put_off_recalls:
            kit.wait(lambda: due <= self.recalled or kit.exited, within or kit.patience)
            rounds = sorted(stamp[2] for stamp in due - self.recalled)
            kit.should(not rounds, f"RECALL of each unsettled report {when}", f"none of rounds {rounds}", "U-recall")

    def _notice(self, found: Message) -> None:
        if found.type == "recall":
            self.recalled.add(found.stamp)
            self.kit.should(found.stamp in self.model.may_recall, "RECALL of unsettled reports only", found, "U-recall")
        elif found.type in ("ping", "bye") and self.has_answered:
            same = (found["run"], found["restart"]) == (self.kit.run, self.kit.restart)
            require(same, "the run and restart of the latest WELCOME", found, "U-rejoin")

    def _note_answer(self) -> None:
        if self.has_answered:
            self.check_still_joined("U-carry-on")
        self.has_answered, self._connections = True, len(self.kit.connections)

    def check_still_joined(self, rule: str) -> None:
        expected = "that the user keeps a connection on which nothing went wrong"
        require(len(self.kit.connections) == self._connections, expected, "HELLO on a new one", rule)

    # A round

    def enter(self, stage: Stage) -> None:
        """Plays on until a round is at this stage. A round that opens on the way may be a cheat."""
        while self.stage is not stage:
            if self.stage is Stage.BETWEEN:
                is_honest = self.settings["is_honest"] or self.random.random() < 0.75
                self.open_round(None if is_honest else self.draw_cheat())
            elif self.stage is Stage.REPORTED:
                if "negotiate" in self.market:
                    self.quoter.ask(self.random)
                self._send_offer(self.frames[:-1])
                self.stage = Stage.HALF_OFFERED
            elif self.stage is Stage.HALF_OFFERED:
                self._complete_offer()
            else:
                self.settle()

    def draw_cheat(self) -> str:
        if "open_book" in self.market:
            return self.random.choice([*open_books.FAULTS, "terms", "signature", "held"])
        return self.random.choice(random_offers.CHEATS)

    def play_round(self, cheat: str | None = None) -> None:
        self.enter(Stage.BETWEEN)
        self.open_round(cheat)
        self.enter(Stage.BETWEEN)

    def open_round(
        self, cheat: str | None = None, deadline: float | None = None, held: bool | None = None, size: int = 0
    ) -> None:
        """`size` is that of an open book."""
        kit, random = self.kit, self.random
        kit.round += 1
        kit.encode = draw_encoder(random)
        if len(self.lost) > MOST_UNSETTLED:
            self.deliver(next(iter(self.lost)))
        terms = self._draw_terms()
        if held is None:
            may_hold = (kit.round - 1) % terms["reprice_every"] and terms.get("scheme") != "vcg"
            held = cheat == "held" or bool(may_hold and random.random() < 0.85)
        last_price, place = self.model.prices.get(kit.round - 1), random_offers.draw_place(random)
        numbers = random_offers.draw_numbers(random, self.user, terms | place, held, last_price, cheat)
        if "cost" in terms:
            numbers = random_offers.with_cost(random, numbers)
            terms["cost"] = numbers["cost"]

        opened_on = priced_on = terms
        if cheat == "terms" and kit.market and random.random() < 0.6:
            priced_on = random_offers.other_extended_terms(random, terms)
        elif cheat == "terms":
            opened_on = random_offers.other_terms(random, terms)
        self._send_open(opened_on, deadline or random.choice([kit.patience, kit.patience, 86_400.0]))

        pages: list[Fields] = []
        if "open_book" in self.market:
            offer, pages = self._draw_book(terms, numbers["price"] if held else None, cheat, size)
        else:
            offer = random_offers.with_proof(random, numbers, kit.reported.body)
            offer = random_offers.with_false_proof(random, offer) if cheat == "proof" else offer
        self.offer = {name: offer[name] for name in offer if name not in terms} | priced_on
        self.offer |= random.choice([{}, {"previous_seal": random.randbytes(32)}])
        self._is_signed = not (kit.keys and cheat == "signature")
        self.frames = [*map(kit.encode, pages), *self.offer_frames(self.offer, kit.stamp, self._is_signed)]
        if pages:
            self._disorder(len(pages))
        self.stage, self._reports = Stage.REPORTED, self._reports + 1
        kit.progress = f"round {self._reports:,}"

    def _draw_terms(self) -> Fields:
        terms = self.terms | self.kit.market
        if "open_book" in terms or extended_markets.needs_ordinary_values(self.market):
            terms = extended_markets.ordinary_budget(terms)
        if "scheme" in terms and not terms.keys() & {"open_book", "negotiate"} and self.random.random() < 0.25:
            terms |= {"policy": "rule", "policy_value": 0.0, "price_rule": self.random.choice(TWINS)[0]}
        return terms

    def _send_open(self, terms: Fields, deadline: float) -> None:
        """Takes the REPORT, or the BID and a first DEMAND."""
        kit = self.kit
        self.opened = message("open", kit.stamp, **terms, deadline=min(deadline, 86_400.0))
        kit.allow("report", "pass")
        kit.send(self.opened)
        report = kit.report()
        self._note_answer()
        self.take_report(report)
        if "negotiate" in self.market:
            self.quoter = Quoter(kit, self.user, terms["budget"])
            self.quoter.ask(self.random)

    def take_report(self, report: Message) -> None:
        self.model.take_report(report, with_secret="provable-charges" in self.kit.in_use)
        if "open_book" in self.market:
            self.model.views.check(report)
        if "weights" in self.market and report.type == "report":
            told = {"d": 0.0, "weight": 1.0} | report.fields
            due = {name: self.stated[name] for name in ("d", "weight") if name in self.stated}
            require(due.items() <= told.items(), f"REPORT with {due}", report, "U-values")

    def _draw_book(
        self, terms: Fields, held_at: float | None, cheat: str | None, size: int
    ) -> tuple[Fields, list[Fields]]:
        """The offer and the BOOKs. A cheat that is made for a closed book gives way to one for an open book."""
        kit, random = self.kit, self.random
        fault = None if cheat in ("terms", "signature", "held") else cheat
        if fault and fault not in open_books.FAULTS:
            fault = random.choice(list(open_books.FAULTS))
        most = 6 if "scheme" in terms else 30  # since the kit takes longer over the other schemes
        size = size or min(random.choice([1, 2, 3, 3, 4, 5, 6, most]), len(self._others.names) + 1)
        book = open_books.OpenBook(random, self._others, kit.reported, size, fault)
        offer = book.offer(terms, self.market, self.model.views.seen, held_at)
        self._book_fault = book.fault
        return offer, open_books.pages(random, kit.stamp, book.entries)

    def _disorder(self, pages: int) -> None:
        """An open book's messages may come in any order, and a BOOK twice. The last is one that the user lacks."""
        books = self.frames[:pages]
        if self.random.random() < 0.5:
            self.random.shuffle(self.frames)
        if self.random.random() < 0.5 and (again := self.random.choice(books)) != self.frames[-1]:
            self.frames.insert(-1, again)

    def offer_frames(self, offer: Fields, stamp: Stamp, is_signed: bool = True) -> list[bytes]:
        """PRICE and GRANT, in a random order."""
        kit = self.kit
        price = message_of("price", stamp, offer)
        body = kit.encode(price)
        frame = to_frame(body, kit.keys, kit.encode)
        if kit.keys and not is_signed:
            signatures = [bytes(64), kit.keys.sign(widest(price | {"round": 0})), SecretKeys.new(None).sign(body)]
            forged = pack(message("signed", body=body, signature=self.random.choice(signatures)))
            frame = self.random.choice([body, forged, forged])
        frames = [frame, kit.encode(message_of("grant", stamp, offer))]
        return frames if self.random.random() < 0.7 else frames[::-1]

    def _send_offer(self, frames: list[bytes]) -> None:
        for frame in frames:
            self.kit.send_frames(frame)
            if "open_book" in self.market and (sent := read(frame, "relay", self.kit.keyed)).type == "price":
                self.model.views.see(sent, self._is_signed)

    def _complete_offer(self) -> None:
        kit = self.kit
        due = self.model.judge(self.opened | self.stated, kit.reported, self.offer, self._is_signed)
        if self._book_fault:
            due = Judgement(False, "U-check-book", open_books.FAULTS[self._book_fault] if due.accepted else None)
        self._send_offer(self.frames[-1:])
        self.verdict = kit.answer("verdict", rule="U-verdict")
        self._note_answer()
        self._check_verdict(due)
        self.model.check_secret(kit.reported, self.verdict)
        self.has_a_grievance |= not self.verdict["accepted"]
        self.stage = Stage.JUDGED

    def _check_verdict(self, due: Judgement) -> None:
        verdict = self.verdict
        is_right = due.accepted in (None, verdict["accepted"])
        fault = f" and a book with the fault `{self._book_fault}`" if self._book_fault else ""
        expected = f"VERDICT with accepted={due.accepted}, for {self.stated}, {numbers_of(self.offer)}{fault}"
        (self.kit.should if due.rule == "U-check-held" else require)(is_right, expected, verdict, due.rule)
        if due.check and not verdict["accepted"]:
            is_named = verdict.fields.get("rule") == due.check and verdict.fields.get("reason")
            self.kit.should(is_named, f"VERDICT with rule={due.check!r} and a reason", verdict, "U-reason")

    def settle(self, is_lost: bool = False, **changes: object) -> None:
        """Ends the round as a relay would at this stage. A SETTLE that is lost is kept for a RECALL."""
        verdict = "silent"
        if self.stage is Stage.JUDGED:
            verdict = "accepted" if self.verdict["accepted"] else "rejected"
        fields = self.offer | {"verdict": verdict} | changes
        if fields["verdict"] in ("absent", "unknown"):
            fields |= dict.fromkeys(["price", "k", "grant", "payment"], 0.0)
        self.lost[self.kit.stamp] = message_of("settle", self.kit.stamp, fields)
        self.stage = Stage.BETWEEN
        if not is_lost:
            self.deliver(self.kit.stamp)

    def deliver(self, stamp: Stamp) -> None:
        settle = self.lost.pop(stamp)
        self.kit.send(settle)
        self.model.take_settle(stamp, settle)
