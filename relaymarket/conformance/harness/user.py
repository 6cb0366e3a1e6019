"""The kit as the relay of a user under test. It answers HELLO, PING and RECALL by itself; cases run the rounds.

A user answers nothing but OPEN and an offer. So to show that it ignored a message, a case goes on to a round that it
has to answer: any answer that no step asked for fails the case.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from random import Random
from secrets import token_hex
from time import monotonic

import zmq
from zmq.utils import z85

from relaymarket.conformance.harness.base import Harness, require
from relaymarket.conformance.harness.node import NodeUnderTest
from relaymarket.conformance.samples.rounds import PLAIN_ROUND, Sample
from relaymarket.conformance.samples.texts import draw_reason
from relaymarket.conformance.spec.encodings import Encoder, pack
from relaymarket.conformance.spec.keys import SecretKeys, make_untidy, to_frame
from relaymarket.conformance.spec.messages import MAX_COUNT, Fields, Message, Stamp, message, unpack
from relaymarket.conformance.spec.offers import message_of
from relaymarket.conformance.spec.solver import Channel, close

PING = 60.0  # seconds; no case lasts that long


class UserHarness(Harness):
    router: zmq.Socket[bytes]
    settings: Fields
    reported: Message  # the user's latest REPORT

    def __init__(self, node: NodeUnderTest, keyed: bool, stretch: float = 1.0, case: str = "") -> None:
        super().__init__(node, keyed, stretch, case)
        self.address = self.address_for("relay")
        self.keys = SecretKeys.new(None) if keyed else None
        self.user_keys: SecretKeys | None = None
        self.has_untidy_keys = False
        self.encode: Encoder = pack
        self.run, self.restart, self.round = token_hex(16), 0, 0
        self.ping = PING * node.time_scale
        self.answering = {"hello", "ping", "recall"}
        self.heard: list[Message] = []
        self.heard_at: list[float] = []
        self.extensions: list[str] = []  # those to use, if the user's HELLO lists them
        self.in_use: list[str] = []
        self.market: Fields = {}  # the extensions' terms, which every OPEN has
        self.demands: list[Message] = []
        self.before_welcome: list[Fields] = []  # sent once, between a HELLO and its WELCOME
        self.on_message: Callable[[Message], None] = lambda _: None
        self.connections: list[bytes] = []  # on which HELLO came, oldest first
        self.ignoring: str | None = None  # the rule that an answer breaks if nothing asked for it
        self.connection = b""  # the one that the kit sends on
        self.client_keys: list[bytes] = []  # of each CURVE handshake
        self.ledger: dict[Stamp, Fields] = {}
        self._asked: set[tuple[str, Stamp | None]] = set()
        self._first_answers: dict[tuple[str, Stamp | None], object] = {}
        self._answers: dict[Stamp | None, list[Message]] = {}
        self._unconfirmed: list[tuple[bytes, ...]] | None = None
        self._returned = False
        self._hellos = 0
        if keyed:
            self._zap = self.socket(zmq.REP)
            self._zap.bind("inproc://zeromq.zap.01")
            self.listen(self._zap, self._admit)

    @property
    def stamp(self) -> Stamp:
        return self.run, self.restart, self.round

    # The relay's life

    def bind(self, keys: SecretKeys | None) -> None:
        self.router = self.socket(zmq.ROUTER)
        if keys:
            self.router.curve_server, self.router.curve_secretkey = True, keys.curve
        self.listen(self.router, self._receive)

        def bound() -> bool:
            with suppress(zmq.ZMQError):  # ZeroMQ lets go of a closed socket's port in its own time
                return bool(self.router.last_endpoint or self.router.bind(self.address))
            return False

        if not self.wait(bound, self.patience):
            raise OSError(f"another program took {self.address} from the kit. Try again.")
        self._tunnel = self.tunnel(self.address, "-R")

    def unbind(self) -> None:
        self.note("closes the relay's socket")
        self._tunnel.close()
        self.listen(self.router, None)
        self.router.close()
        self._returned = True

    def start(
        self,
        channel: Channel = PLAIN_ROUND.book[0],
        name: str = "user-1",
        ping: float | None = None,
        **settings: object,
    ) -> float:
        """Starts the user, and waits for its HELLO. Returns how long that took."""
        if ping:
            self.ping = self.timer(ping)
            self.depends_on_timing()
        self.settings = {"connect": self.address, "name": name, "a": channel[0], "b": channel[1]}
        self.settings |= {"patience": 86_400} | settings
        if self.keys:
            self.settings["keys"] = self.folder
            self.keys.public.write(self.folder)
            self.user_keys = SecretKeys.new(name)
            self.user_keys.write(self.folder)
            if self.has_untidy_keys:
                SecretKeys.new("another user").write(self.folder)
                make_untidy(self.folder)
        self.bind(self.keys)
        with self.starting() as limit:
            began = monotonic()
            self.launch(self.settings)
            self.until(lambda: self.heard, "HELLO", "U-hello", limit)
        return monotonic() - began

    def joins_again(self, rule: str | None = None, within: float = 0) -> None:
        hellos = self._hellos
        self.until(lambda: self._hellos > hellos, "another HELLO", rule, within)

    def wait_for_hello(self, seconds: float) -> bool:
        hellos = self._hellos
        return self.wait(lambda: self._hellos > hellos, seconds)

    def start_over(self, new_run: bool = False) -> None:
        """Acts as a relay that has started again, and has just heard from a user that it does not know."""
        self.error("not-joined")
        self.run, self.restart, self.round = (token_hex(16), 0, 0) if new_run else (self.run, self.restart + 1, 0)
        self.joins_again("U-rejoin")

    # Sending

    def send_frames(self, *frames: bytes) -> None:
        self.record(frames, "relay", "user")
        if self._unconfirmed is not None:
            self._unconfirmed.append(frames)
        self.router.send_multipart([self.connection, *frames])

    def send_body(self, body: bytes) -> None:
        """Sends any bytes in the place of a PRICE, signed if there are keys."""
        self.send_frames(to_frame(body, self.keys, self.encode))

    def send(self, *messages: Fields) -> None:
        for fields in messages:
            (self.send_body if fields["type"] == "price" else self.send_frames)(self.encode(fields))

    def error(self, code: str) -> None:
        self.send(message("error", code=code, reason=draw_reason(Random(len(self.connections) + self.round))))

    def opening(self, stamp: Stamp, sample: Sample = PLAIN_ROUND) -> Fields:
        return message("open", stamp, **(sample.terms | self.market | sample.opened), deadline=self.patience)

    def offer(self, sample: Sample = PLAIN_ROUND, stamp: Stamp | None = None) -> tuple[Fields, Fields]:
        """The PRICE and the GRANT for the latest report."""
        offer = sample.offer(self.reported.body)
        return message_of("price", stamp or self.stamp, offer), message_of("grant", stamp or self.stamp, offer)

    # A round

    def got(self, *types: str) -> list[Message]:
        return [found for found in self.heard if found.type in types]

    def send_open(self, round: int | None = None, sample: Sample = PLAIN_ROUND) -> None:
        """Opens a round, by default the next."""
        self.round = round or min(self.round + 1, MAX_COUNT)
        self.allow("report", "pass")
        self.send(self.opening(self.stamp, sample))

    def allow(self, *types: str) -> None:
        """Lets the user send such answers with the stamp of the round in play."""
        self._asked |= {(type, self.stamp) for type in types}

    def forbid(self, stamp: Stamp) -> None:
        """From now on, a REPORT or PASS with this stamp fails the case."""
        self._asked -= {("report", stamp), ("pass", stamp)}

    def turn_to(self, connection: bytes) -> None:
        """For a case with several programs, whose answers have the same stamps."""
        self.connection = connection
        self._answers.clear()
        self._first_answers.clear()

    def answers(self, stamp: Stamp, *types: str) -> list[Message]:
        return [found for found in self._answers.get(stamp, ()) if _kind(found) in types]

    def answer(self, *types: str, rule: str | None = None) -> Message:
        answers = partial(self.answers, self.stamp, *types)
        self.allow(*types)
        self.until(answers, f"{types[0].upper()} of round {self.round}", rule, self.patience + self.slack)
        require(_kind(answers()[0]) == types[0], f"{types[0].upper()} of round {self.round}", answers()[0], rule)
        return answers()[0]

    def report(self) -> Message:
        self.reported = report = self.answer("report", "pass", rule="U-report")
        name, a, b = (self.settings[name] for name in ("name", "a", "b"))
        if "negotiate" in self.market:
            is_discreet = report.type == "bid" and not {"a", "b", "d", "weight"} & unpack(report.body).keys()
            require(is_discreet and report["name"] == name, f"BID with name={name!r} and no channel", report, "U-bid")
            return report
        same = report.type == "report" and report["name"] == name and close(report["a"], a) and close(report["b"], b)
        require(same, f"REPORT with name={name!r} a={a!r} b={b!r}", report, "U-report")
        return report

    def open(self, round: int | None = None, sample: Sample = PLAIN_ROUND) -> Message:
        self.send_open(round, sample)
        return self.report()

    def verdict(self, accepted: bool = True, rule: str | None = None) -> Message:
        verdict = self.answer("verdict", rule="U-verdict")
        require(verdict["accepted"] == accepted, f"VERDICT with accepted={accepted}", verdict, rule)
        return verdict

    def settle(self, verdict: str = "accepted", sample: Sample = PLAIN_ROUND) -> None:
        self.ledger[self.stamp] = message_of("settle", self.stamp, sample.numbers | {"verdict": verdict})
        self.send(self.ledger[self.stamp])

    def finish(self, sample: Sample = PLAIN_ROUND) -> None:
        """The rest of an honest round, after the report."""
        self.send(*self.offer(sample))
        self.verdict(rule="U-accept")
        self.settle(sample=sample)

    def play(self, round: int | None = None, sample: Sample = PLAIN_ROUND) -> None:
        self.open(round, sample)
        self.finish(sample)

    # Receiving

    def _admit(self) -> None:
        request = self._zap.recv_multipart()
        self.client_keys += [z85.encode(key) for key in request[6:7]]
        self._zap.send_multipart([b"1.0", request[1], b"200", b"OK", b"user", b""])

    def _receive(self) -> None:
        connection, *frames = self.router.recv_multipart()
        found = self.received(frames, "user", "relay")
        self.heard.append(found)
        self.heard_at.append(monotonic())
        if found.type == "hello":
            self._hellos += 1
            self.welcome(connection, found)
        elif connection not in self.connections:
            # After an outage, ZeroMQ may reconnect and deliver a queued message before the user has noticed.
            require(self._returned, "HELLO at the start of a connection", found, "U-hello")
            self.connection = connection
            self.error("not-joined")
        else:
            self._unconfirmed = None
            if connection == self.connection:
                self.on_message(found)
            self._serve(found)

    def welcome(self, connection: bytes, hello: Message) -> None:
        """A user that tired of waiting has closed its connection, so what was sent there is sent again."""
        moved = connection not in self.connections
        self.connection = connection
        if moved:
            self.connections.append(connection)
        if "hello" in self.answering:
            earlier, self._unconfirmed = self._unconfirmed or [], None
            self.in_use = [name for name in self.extensions if hello.lists(name)]
            welcome = message("welcome", self.stamp, ping=min(self.ping, 86_400.0))
            if self.in_use:
                welcome["extensions"] = self.in_use
            self.send(*self.before_welcome, welcome)
            self.before_welcome = []
            self._unconfirmed = [] if moved else earlier
            for frames in earlier if moved else []:
                self.send_frames(*frames)

    def _serve(self, found: Message) -> None:
        if found.type == "ping" and "ping" in self.answering:
            self.send(message("pong", self.stamp))
        elif found.type == "recall" and "recall" in self.answering and found.stamp and found.stamp != self.stamp:
            absent = message("settle", found.stamp, verdict="absent", price=0.0, k=0.0, grant=0.0, payment=0.0)
            self.send(self.ledger.get(found.stamp, absent))
        elif found.type == "recall" and "ping" in self.answering:
            # A user that repeats its RECALL owes no PING, and must not be left to think that the relay has gone.
            self.send(message("pong", self.stamp))
        elif found.type == "demand":
            self.demands.append(found)
        elif (kind := _kind(found)) in ("report", "pass", "verdict"):
            key = kind, found.stamp
            require(key in self._asked, "no answer to a message that a user has to ignore", found, self.ignoring)
            if kind == "report" and self.user_keys:
                require(self.user_keys.public.signed(found), "REPORT with the user's signature", found, "U-sign")
            self._answers.setdefault(found.stamp, []).append(found)
            other = ("pass" if kind == "report" else "report"), found.stamp
            is_both = kind != "verdict" and other in self._first_answers
            require(not is_both, "the same answer to a repeated OPEN", found, "U-one-report")
            said = found["accepted"] if kind == "verdict" else found.body if kind == "report" else None
            same = self._first_answers.setdefault(key, said) == said
            require(same, f"no second, different {found.type.upper()}", found, f"U-one-{kind}")


def _kind(found: Message) -> str:
    """A BID stands for a REPORT in every rule."""
    return "report" if found.type == "bid" else found.type
