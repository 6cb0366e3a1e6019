"""Plays the relay of a user, and holds whatever it sends against the model.

Messages on one connection arrive in order. So when the user's next answer comes, it has dealt with all that went
before, and an answer that it should not have given has come too.
"""

from enum import IntEnum
from random import Random

from relaymarket.conformance.exchanges.script import Script
from relaymarket.conformance.exchanges.user.model import Judgement, UserModel
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.user import UserHarness
from relaymarket.conformance.samples import random_offers
from relaymarket.conformance.samples.random_markets import draw_encoder
from relaymarket.conformance.spec.encodings import pack, widest
from relaymarket.conformance.spec.keys import SecretKeys, to_frame
from relaymarket.conformance.spec.messages import Fields, Message, Stamp, message
from relaymarket.conformance.spec.offers import message_of

MOST_UNSETTLED = 20  # more than this, and a user may well recall them in batches


class Stage(IntEnum):
    BETWEEN = 0
    REPORTED = 1
    HALF_OFFERED = 2  # one of PRICE and GRANT has been sent
    JUDGED = 3


class UserPlayer:
    opened: Fields
    offer: Fields
    verdict: Message

    def __init__(self, kit: UserHarness, script: Script) -> None:
        self.kit = kit
        self.settings = script.settings
        self.random = Random(script.seed)
        self.model = UserModel()
        self.channel = script.settings["channel"]
        self.terms = random_offers.terms_for(self.random, self.channel)
        self.stage = Stage.BETWEEN
        self.lost: dict[Stamp, Fields] = {}  # the SETTLEs that the user has yet to get
        self.recalled: set[Stamp | None] = set()  # on this connection
        self.earlier_runs: list[str] = []
        self.has_answered = False  # since its latest WELCOME
        self.has_a_grievance = False  # so that it may exit with another status than 0
        self.may_put_off_recalls = False
        self.times_replaced = 0
        self.frames: list[bytes] = []  # this round's PRICE and GRANT
        self._is_signed = True
        self._connections = self._reports = 0

    # The user's life

    def begin(self) -> None:
        kit = self.kit
        kit.on_message, kit.ignoring = self._notice, "U-stale"
        kit.answering.remove("recall")
        kit.extensions = self.settings["extensions"]
        self.model.welcome(kit.run)
        kit.start(self.channel, self.settings["name"], self.settings["ping"])

    def finish(self) -> None:
        """A fault may show only in the rounds after a step, so one more is played before the end."""
        self.enter(Stage.BETWEEN)
        self.play_round()
        self.model.check_salts()
        self.settings["ending"](self)

    def welcomed(self) -> None:
        """Call when the user has joined again."""
        kit = self.kit
        self.model.welcome(kit.run)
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
                self.kit.send_frames(self.frames[0])
                self.stage = Stage.HALF_OFFERED
            elif self.stage is Stage.HALF_OFFERED:
                self._complete_offer()
            else:
                self.settle()

    def draw_cheat(self) -> str:
        return self.random.choice(random_offers.CHEATS)

    def play_round(self, cheat: str | None = None) -> None:
        self.enter(Stage.BETWEEN)
        self.open_round(cheat)
        self.enter(Stage.BETWEEN)

    def open_round(self, cheat: str | None = None, deadline: float | None = None, held: bool | None = None) -> None:
        kit, random = self.kit, self.random
        kit.round += 1
        kit.encode = draw_encoder(random)
        if len(self.lost) > MOST_UNSETTLED:
            self.deliver(next(iter(self.lost)))
        terms = random_offers.other_terms(random, self.terms) if cheat == "terms" else self.terms
        deadline = deadline or random.choice([kit.patience, kit.patience, 86_400.0])
        self.opened = message("open", kit.stamp, **terms, deadline=min(deadline, 86_400.0))
        kit.allow("report", "pass")
        kit.send(self.opened)
        report = kit.report()
        self._note_answer()
        self.model.take_report(report, with_secret="provable-charges" in kit.in_use)

        if held is None:
            held = cheat == "held" or bool((kit.round - 1) % self.terms["reprice_every"] and random.random() < 0.85)
        last_price = self.model.prices.get(kit.round - 1)
        numbers = random_offers.draw_numbers(random, self.channel, self.terms, held, last_price, cheat)
        self.offer = random_offers.with_proof(random, numbers, report.body)
        if cheat == "proof":
            self.offer = random_offers.with_false_proof(random, self.offer)
        self._is_signed = not (kit.keys and cheat == "signature")
        self.frames = self.offer_frames(self.offer, kit.stamp, self._is_signed)
        self.stage, self._reports = Stage.REPORTED, self._reports + 1
        kit.progress = f"round {self._reports:,}"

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

    def _complete_offer(self) -> None:
        kit = self.kit
        due = self.model.judge(self.opened, kit.reported, self.offer, self._is_signed)
        kit.send_frames(self.frames[1])
        self.verdict = kit.answer("verdict", rule="U-verdict")
        self._note_answer()
        self._check_verdict(due)
        self.model.check_secret(kit.reported, self.verdict)
        self.has_a_grievance |= not self.verdict["accepted"]
        self.stage = Stage.JUDGED

    def _check_verdict(self, due: Judgement) -> None:
        verdict, (a, b) = self.verdict, self.channel
        is_right = due.accepted in (None, verdict["accepted"])
        expected = f"VERDICT with accepted={due.accepted}, for a={a!r} and b={b!r}"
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
