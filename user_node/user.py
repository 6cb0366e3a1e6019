"""A user's state machine: docs/protocol.md, section 5. It does no I/O, and is given its link and its clock."""

import logging
from collections import deque
from collections.abc import Callable
from itertools import islice
from math import inf
from typing import Protocol

from protocol import codec
from protocol import messages as m
from protocol.errors import Unreachable
from user_node.account import Account

log = logging.getLogger("relaymarket.user")

SILENT_PINGS = 3  # ping intervals without a word, after which a connection is given up
RECALLS_AT_ONCE = 32  # well inside the relay's rate limit
QUIET_WAIT = 0.5  # seconds without a relay before we say why
REPLACED_TIMES, REPLACED_WITHIN = 3, 10.0  # once may be a late HELLO of our own; this often is another process


class Link(Protocol):
    def send(self, frame: bytes) -> None: ...

    def reconnect(self) -> None: ...

    @property
    def trouble(self) -> str:
        """Where the relay should be, and why it may not be answering."""


class User:
    def __init__(
        self, account: Account, link: Link, clock: Callable[[], float], patience: float, ping: float = 1
    ) -> None:
        """`ping` is the interval to assume until a WELCOME names one."""
        self.account, self._link, self._clock, self._patience = account, link, clock, patience
        self.done = False
        self._welcome: m.Welcome | None = None
        self._round = 0
        self._ping = self._hello_every = ping
        self._leave_at = inf
        self._replaced: deque[float] = deque([-inf], maxlen=REPLACED_TIMES)
        self._said = ""
        self._heard_at = self._alone_since = self._recalled_at = clock()
        self._warned_at = self._sent_at = -inf

    @property
    def joined(self) -> bool:
        return self._welcome is not None

    def receive(self, frame: bytes) -> None:
        try:
            message, body, signature = codec.decode(frame, codec.FROM_RELAY, self.account.keys is not None)
        except codec.Malformed as fault:
            if fault.code == "version" and not self.joined:
                raise Unreachable(f"the relay refuses us: {fault}. Install the same release on both.") from None
            self._warn(f"ignores a malformed message: {fault}")
            return
        welcome = self._welcome
        if isinstance(message, m.Error):
            self._take_error(message)
        elif welcome is None:
            if isinstance(message, m.Welcome):
                self._join(message)
        elif isinstance(message, m.Stamped) and message.run == welcome.run:
            self._heard_at = self._clock()
            if isinstance(message, m.Settle):  # the only message that may be of an earlier restart
                self.account.settle(message)
            elif message.restart == welcome.restart:
                self._take_part(message, body, signature)
            if self._leave_at < inf and not self.account.unsettled:
                self.leave()

    def _take_part(self, message: m.Stamped, body: bytes, signature: bytes) -> None:
        answer = None
        if isinstance(message, (m.Price, m.Grant)):
            answer = self.account.judge(message, body, signature)
        elif isinstance(message, m.Open):
            self._round = max(self._round, message.round)
            answer = self.account.answer(message)
        elif isinstance(message, m.End) and self._leave_at == inf:
            self._leave_at = self._clock() + self._ping
            self._recall()
        if answer:
            self._send(answer)

    def _join(self, welcome: m.Welcome) -> None:
        self._welcome, self._ping, self._round = welcome, welcome.ping, welcome.round
        self._heard_at, self._said = self._clock(), ""
        log.info("%s has joined the market", self.account.name)
        self.account.join(welcome.run, welcome.restart)
        self._recall()

    def _take_error(self, error: m.Error) -> None:
        if error.code == "replaced":
            self._replaced.append(self._clock())
        contested = error.code == "replaced" and self._clock() - self._replaced[0] < REPLACED_WITHIN
        if contested or error.code in ("version", "key", "full"):
            raise Unreachable(f"the relay refuses '{self.account.name}': {error.reason}.")
        if error.code in ("not-joined", "replaced"):
            self.connection_lost(error.reason)
        else:
            self._warn(f"is told by the relay: {error.reason}")

    def connection_lost(self, why: str) -> None:
        if self._leave_at < inf:
            self.done = True
        elif self.joined:
            log.info("%s joins again: %s", self.account.name, why)
            self._welcome, self._alone_since = None, self._clock()
            self._reconnect()

    def tick(self) -> None:
        """Call often, compared with the ping interval."""
        now = self._clock()
        silent = now - self._heard_at > SILENT_PINGS * self._ping
        if now >= self._leave_at:
            self.leave()
        elif self._welcome is None:
            self._keep_trying(now, silent)
        elif silent:
            self.connection_lost("the relay has fallen silent")
        else:
            if now - self._sent_at >= self._ping:
                self._send(codec.encode(m.Ping(**self._welcome.stamp._replace(round=self._round).header)))
            # The open round's SETTLE is overdue only if the relay has gone quiet.
            if now - self._recalled_at >= self._ping:
                self._recall(before=self._round if now - self._heard_at < self._ping / 2 else inf)

    def _keep_trying(self, now: float, silent: bool) -> None:
        trouble = self._link.trouble
        if now - self._alone_since > max(self._patience, QUIET_WAIT):
            raise Unreachable(f"'{self.account.name}' gives up after {self._patience:g} s: cannot reach {trouble}.")
        overdue = now - self._alone_since > QUIET_WAIT * self._hello_every
        if overdue and trouble != self._said and now - self._warned_at >= 1:
            self._said = trouble
            self._warn(f"is waiting for {trouble}")
        if silent:
            self._reconnect()
        elif now - self._sent_at >= self._hello_every:
            self._say_hello()

    def leave(self) -> None:
        if self._welcome and not self.done:
            self._send(codec.encode(m.Bye(**self._welcome.stamp._replace(round=self._round).header)))
        self.done = True

    def _reconnect(self) -> None:
        self._link.reconnect()
        self._heard_at = self._clock()
        self._say_hello()

    def _say_hello(self) -> None:
        self._send(codec.encode(m.Hello(version=m.VERSION, name=self.account.name)))

    def _recall(self, before: float = inf) -> None:
        self._recalled_at = self._clock()
        for stamp in islice(self.account.unsettled, RECALLS_AT_ONCE):
            if stamp.round < before:
                self._send(codec.encode(m.Recall(**stamp.header)))

    def _send(self, frame: bytes) -> None:
        self._sent_at = self._clock()
        self._link.send(frame)

    def _warn(self, text: str) -> None:
        """At most once a second, so that a faulty relay cannot fill the log."""
        if self._clock() - self._warned_at >= 1:
            self._warned_at = self._clock()
            log.warning("%s %s", self.account.name, text)
