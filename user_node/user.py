"""A user's state machine: docs/protocol.md, section 5. It is given its link and its clock."""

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
from user_node.market import Market

log = logging.getLogger("relaymarket.user")

SILENT_PINGS = 3  # A connection is given up after this many ping intervals without a word.
RECALLS_AT_ONCE = 32  # This stays well inside the relay's rate limit.
QUIET_WAIT = 0.5  # Seconds without a relay before the user says why it waits.
# Being replaced once may be the work of our own late HELLO. So often within so many seconds, it is another process.
REPLACED_TIMES, REPLACED_WITHIN = 3, 10.0


class Link(Protocol):
    def send(self, frame: bytes) -> None: ...

    def reconnect(self) -> None: ...

    @property
    def trouble(self) -> str:
        """Where the relay should be, and why it may not be answering."""


class User:
    def __init__(
        self,
        account: Account,
        link: Link,
        clock: Callable[[], float],
        patience: float,
        ping: float = 1,
        market: Market | None = None,
    ) -> None:
        """`ping` is the interval to assume until a WELCOME names one."""
        self.account = account
        self._link = link
        self._clock = clock
        self._patience = patience
        self._market = market or Market()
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
            if isinstance(message, m.Settle):  # Only a SETTLE may be of an earlier restart.
                self.account.settle(message)
            elif message.restart == welcome.restart:
                self._take_part(message, body, signature)
            if self._leave_at < inf and not self.account.unsettled:
                self.leave()

    def _take_part(self, message: m.Stamped, body: bytes, signature: bytes) -> None:
        answer = None
        if self._leave_at < inf:
            return
        if isinstance(message, (m.Price, m.Grant, m.Book)):
            answer = self.account.judge(message, body, signature)
        elif isinstance(message, m.Open):
            self._refuse_other_market(self._market.differs_at_open(message))
            self._round = max(self._round, message.round)
            answer = self.account.answer(message)
        elif isinstance(message, m.End):
            self._leave_at = self._clock() + self._ping
            self._recall()
        if answer:
            self._send(answer)

    def _join(self, welcome: m.Welcome) -> None:
        self._welcome = welcome
        self._ping = welcome.ping
        self._round = welcome.round
        self._heard_at = self._clock()
        self._said = ""
        self._refuse_other_market(self._market.differs_at_welcome(welcome))
        log.info("%s has joined the market", self.account.name)
        self.account.join(welcome)
        self._recall()

    def _refuse_other_market(self, difference: str | None) -> None:
        if difference:
            raise Unreachable(
                f"the relay runs another market than '{self.account.name}' was started for: {difference}."
            )

    def _take_error(self, error: m.Error) -> None:
        if error.code == "replaced":
            self._replaced.append(self._clock())
            if self._clock() - self._replaced[0] < REPLACED_WITHIN:
                raise Unreachable(f"another process has joined as '{self.account.name}'. A name is for one user.")
        if error.code in ("version", "key", "full"):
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
                self._send(codec.encode(m.Ping(**self._header(self._welcome))))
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

    def stop(self) -> None:
        """Leave, but first wait for the SETTLE of a grant that may be charged."""
        wait = self.account.abandon()
        if wait and self.joined:
            self._leave_at = min(self._leave_at, self._clock() + wait + QUIET_WAIT)
        else:
            self.leave()

    def leave(self) -> None:
        if self._welcome and not self.done:
            self._send(codec.encode(m.Bye(**self._header(self._welcome))))
        self.done = True

    def _header(self, welcome: m.Welcome) -> m.Header:
        return welcome.stamp._replace(round=self._round).header

    def _reconnect(self) -> None:
        self._link.reconnect()
        self._heard_at = self._clock()
        self._say_hello()

    def _say_hello(self) -> None:
        self._send(codec.encode(self._market.hello(self.account.name)))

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
