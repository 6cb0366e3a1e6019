"""One of the users that the kit plays against a relay."""

import os
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from math import inf
from time import monotonic

import zmq

from relaymarket.conformance.harness.base import Failure, Harness, Skip, require
from relaymarket.conformance.spec.encodings import Encoder, pack
from relaymarket.conformance.spec.keys import PublicKeys, SecretKeys, to_frame
from relaymarket.conformance.spec.messages import Fields, Message, Stamp, message, read
from relaymarket.conformance.spec.solver import Channel

PACE = 100  # messages a second that the relay did not ask for: half of what it has to put up with


class PlayedUser:
    welcome: Message
    reported: Message  # its latest REPORT that ought to count

    def __init__(self, kit: Harness, name: str, channel: Channel, keys: SecretKeys | None, label: str) -> None:
        self.kit = kit
        self.name = name
        self.channel = channel
        self.keys = keys
        self.label = label
        self.encode: Encoder = pack
        self.greeting: Fields = {}  # the extensions' fields of its HELLO
        self.stamp: Stamp = ("0" * 32, 0, 0)
        self.heard: list[Message] = []
        self.pending_open: Message | None = None  # the latest OPEN, until a case takes it up
        self.is_owed_open = False  # whether the relay has to send it the next OPEN
        self.ping = inf  # the interval at which it pings by itself
        self.unanswered_pings = 0
        self._inbox: list[Message] = []
        self._deadline = inf  # of its latest OPEN
        self._last_sent = monotonic()
        self._unasked: deque[float] = deque([-inf] * PACE, maxlen=PACE)
        self.socket = kit.socket(zmq.DEALER)

    def connect(self, address: str, relay: PublicKeys | None) -> None:
        if relay and self.keys:
            self.socket.curve_serverkey = relay.curve
            self.socket.curve_publickey, self.socket.curve_secretkey = self.keys.public.curve, self.keys.curve
        self.socket.ipv6 = "[" in address
        self.socket.connect(address)
        self.kit.listen(self.socket, self._receive)

    def disconnect(self) -> None:
        self.kit.note("closes its connection", by=self.label)
        self.kit.listen(self.socket, None)
        self.socket.close()
        self.ping = inf

    # Sending

    def send_frames(self, *frames: bytes) -> None:
        self.kit.record(frames, self.label, "relay")
        self._last_sent = monotonic()
        with suppress(zmq.Again):  # a refused handshake leaves the socket without a queue
            self.socket.send_multipart(frames, zmq.DONTWAIT)

    def keep_to_rate(self) -> None:
        """Call before a message that the relay did not ask for. It waits if the message would come too soon."""
        self.kit.pause(self._unasked[0] + 1 - monotonic())
        self._unasked.append(monotonic())

    def send(self, type: str, stamp: Stamp | None = None, **fields: object) -> None:
        if type in ("ping", "recall"):
            self.keep_to_rate()
        self.unanswered_pings += type == "ping"
        self.send_frames(self.encode(message(type, stamp or self.stamp, **fields)))

    def hello(self, **changes: object) -> None:
        self.send_frames(self.encode(message("hello", name=self.name) | self.greeting | changes))

    def draft(self, stamp: Stamp | None = None, **changes: object) -> Fields:
        """The fields of a REPORT, or of a BID if the user negotiates."""
        a, b = self.channel
        if "negotiation" in self.greeting.get("extensions", ()):
            return message("bid", stamp or self.stamp, name=self.name, salt=os.urandom(16)) | changes
        return message("report", stamp or self.stamp, name=self.name, a=a, b=b, salt=os.urandom(16)) | changes

    def send_body(self, body: bytes) -> None:
        """Sends any bytes in the place of a REPORT, signed if there are keys."""
        self.send_frames(to_frame(body, self.keys, self.encode))

    def report(self, body: bytes | None = None) -> None:
        """Sends a REPORT that ought to count."""
        body = body or self.encode(self.draft())
        self.reported = read(body, "user", keys=False)
        self.send_body(body)

    def keep_alive(self) -> None:
        if monotonic() - self._last_sent >= self.ping:
            self._last_sent = monotonic()
            self.send("ping")

    # Receiving

    def got(self, type: str, **fields: object) -> list[Message]:
        """All such messages so far."""
        return [found for found in self.heard if found.type == type and fields.items() <= found.fields.items()]

    def take(self, fits: Callable[[Message], object], expected: str, rule: str | None, within: float = 0) -> Message:
        """Waits for a message that fits and that no step has taken yet."""
        self.kit.until(lambda: any(map(fits, self._inbox)), f"{expected} for {self.label}", rule, within)
        self._inbox.remove(found := next(filter(fits, self._inbox)))
        return found

    def welcomed(self, within: float = 0) -> Message:
        welcome = self.take(lambda found: found.type in ("welcome", "error"), "WELCOME", "R-welcome", within)
        if welcome.type == "error":
            if welcome["code"] == "full" and self.kit.node.first_start[self.kit.keyed].succeeded:
                raise Skip("the relay takes fewer users than this case needs")
            raise Failure(f"WELCOME for {self.label}", welcome, "R-welcome")
        self.welcome, self.stamp, self.ping = welcome, welcome.stamp or self.stamp, welcome["ping"]
        return welcome

    def error(self, code: str) -> Message:
        return self.take(lambda found: found.type == "error" and found["code"] == code, f"ERROR `{code}`", None)

    def of_round(self, type: str, rule: str | None, within: float = 0) -> Message:
        """The PRICE, GRANT or SETTLE with this user's stamp."""

        def fits(found: Message) -> bool:
            overtaken = type != "settle" and found.type == "open" and found["round"] > self.stamp[2]
            return overtaken or (found.type == type and found.stamp == self.stamp)

        found = self.take(fits, expected := f"{type.upper()} of round {self.stamp[2]}", rule, within)
        require(found.type == type, f"{expected} for {self.label}", found, rule)
        return found

    def recall(self, stamp: Stamp) -> Message:
        self.send("recall", stamp)
        expected = f"SETTLE in answer to the RECALL of round {stamp[2]}"
        return self.take(lambda found: found.type == "settle" and found.stamp == stamp, expected, None)

    def barrier(self) -> None:
        """Sends PING and waits for the PONG, which shows that all earlier messages have arrived, both ways."""
        self.send("ping")
        self.kit.until(lambda: self.unanswered_pings <= 0, f"PONG for {self.label}", "R-pong")

    def any_answer(self) -> None:
        """A barrier for a connection that the relay may no longer know."""
        self.ping, before = inf, len(self.heard)
        self.send("ping")
        self.kit.until(
            lambda: any(
                found.type == "pong" or found.fields.get("code") == "not-joined" for found in self.heard[before:]
            ),
            f"PONG or ERROR `not-joined` for {self.label}",
            "R-not-joined",
        )

    def _receive(self) -> None:
        found = self.kit.received(self.socket.recv_multipart(), "relay", self.label)
        if found.type == "open":
            self._deadline = found["deadline"]
        if found.type in ("open", "quote", "price", "end"):
            self.kit.lateness.phase_seen((found.type, found.stamp, found.fields.get("step")), self._deadline)
        self.hear(found)

    def hear(self, found: Message) -> None:
        self.heard.append(found)
        if found.type == "pong":
            self.unanswered_pings -= 1
            return
        self._inbox.append(found)
        if found.type == "open":
            self.pending_open, self.is_owed_open = found, True
        elif found.type == "error":
            self.kit.last_error = f"ERROR `{found['code']}` for {self.label}: {found['reason']}"
