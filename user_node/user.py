"""A user's state machine, in its session with one relay: docs/protocol.md, section 5.

It does no I/O. Messages and the time go in, and `events` come out. The specification's table is at the end.
"""

import logging
from collections import deque
from collections.abc import Callable
from enum import StrEnum
from functools import lru_cache
from itertools import islice
from math import inf

from protocol import codec
from protocol import messages as m
from protocol.errors import Unreachable
from protocol.extensions import differs_at_open, differs_at_welcome, hello_for
from protocol.terms import Terms
from user_node.account import Account
from user_node.channel import Channel
from user_node.events import Deliver, Reconnect, Send
from user_node.radio import Delivery

log = logging.getLogger("relaymarket.user")

SILENT_PINGS = 3  # A connection is given up after this many ping intervals without a word.
RECALLS_AT_ONCE = 32  # This stays well inside the relay's rate limit.
QUIET_WAIT = 0.5  # Seconds without a relay before the user says why it waits.
# Being replaced once may be the work of our own late HELLO. So often within so many seconds, it is another process.
REPLACED_TIMES, REPLACED_WITHIN = 3, 10.0

# Users that share a process are all sent the same OPEN and PRICE, and a message cannot be changed.
_decode = lru_cache(maxsize=4)(codec.decode)


# Members that are strings are quicker to look up in the table, which every message does.
class Phase(StrEnum):
    JOINING = "joining"
    JOINED = "joined"
    NEGOTIATING = "negotiating"
    ENDING = "ending"
    DONE = "done"


class Trigger(StrEnum):
    WELCOME = "WELCOME"
    OPEN = "OPEN"
    QUOTE = "QUOTE"
    OFFER = "PRICE, GRANT or BOOK"
    SETTLE = "SETTLE"
    END = "END"
    MEASURED = "the channel is measured"
    HELLO_DUE = "HELLO has gone unanswered"
    PING_DUE = "it has sent nothing for a ping interval"
    RECALL_DUE = "a report may have stayed unsettled for a ping interval"
    SILENCE = "no WELCOME has come for three ping intervals"
    LOST = "the connection is closed, silent or not known to the relay"
    STOP = "it is told to stop while a grant may still be charged"
    LEAVE = "there is nothing more to wait for"


class User:
    def __init__(
        self, account: Account, now: float, patience: float, ping: float = 1, terms: Terms | None = None
    ) -> None:
        """`ping` is the interval to assume until a WELCOME names one."""
        self.account = account
        self.events = account.events
        self.phase = Phase.JOINING
        self._patience = patience
        self._terms = terms or Terms(price=None)
        self._welcome: m.Welcome | None = None
        self._checked_open: m.Open | None = None  # Its terms are those that this user was started for.
        self._round = 0
        self._ping = self._hello_every = ping
        self._ending_until = inf
        self._replaced_at: deque[float] = deque([-inf], maxlen=REPLACED_TIMES)
        self._logged_trouble = ""
        self._heard_at = self._alone_since = self._recalled_at = now
        self._warned_at = self._sent_at = -inf
        self._expected_until = now + ping  # A relay gets this long for its first WELCOME before it counts as away.

    @property
    def joined(self) -> bool:
        """Whether the relay has welcomed the present connection."""
        return self._welcome is not None

    @property
    def done(self) -> bool:
        return self.phase is Phase.DONE

    def is_served(self, now: float) -> bool:
        """Whether the relay is there, with rounds to come."""
        if self.phase is Phase.JOINING:
            return now < self._expected_until
        return self.phase is Phase.JOINED or self.phase is Phase.NEGOTIATING

    def is_served_in(self, round: int, now: float) -> bool:
        """Whether to count on this relay in that round of another.

        Relays do not end at the same instant, so one that has just ended counts while another catches up with it.
        """
        has_just_ended = self.joined and round <= self._round and now - self._heard_at <= SILENT_PINGS * self._ping
        return self.is_served(now) or has_just_ended

    def _step(self, trigger: Trigger, now: float, *details: object) -> None:
        """Take one step of the table. A trigger that has no row in this phase is ignored."""
        if row := PHASES.get((self.phase, trigger)):
            action, self.phase = row
            action(self, now, *details)

    # Messages go in here.

    def receive(self, frame: bytes, now: float) -> None:
        try:
            message, body, signature = _decode(frame, codec.FROM_RELAY, self.account.keys is not None)
        except codec.Malformed as fault:
            if fault.code == "version" and not self.joined:
                raise Unreachable(f"the relay refuses us: {fault}. Install the same release on both.") from None
            self._warn(f"ignores a malformed message: {fault}", now)
            return
        welcome = self._welcome
        if isinstance(message, m.Stamped) and welcome and message.run == welcome.run:
            self._heard_at = now
            trigger = _TRIGGERS.get(type(message))
            # Only a SETTLE may be of an earlier restart.
            if trigger and (message.restart == welcome.restart or trigger is Trigger.SETTLE):
                self._step(trigger, now, message, body, signature)
        elif isinstance(message, m.Welcome):
            self._step(Trigger.WELCOME, now, message)
        elif isinstance(message, m.Error):
            self._take_error(message, now)

    def _take_error(self, error: m.Error, now: float) -> None:
        if error.code == "replaced":
            self._replaced_at.append(now)
            if now - self._replaced_at[0] < REPLACED_WITHIN:
                raise Unreachable(f"another process has joined as '{self.account.name}'. A name is for one user.")
        if error.code in ("version", "key", "full"):
            raise Unreachable(f"the relay refuses '{self.account.name}': {error.reason}.")
        if error.code in ("not-joined", "replaced"):
            self.connection_lost(error.reason, now)
        else:
            self._warn(f"is told by the relay: {error.reason}", now)

    def _leave_if_settled(self, now: float) -> None:
        if self.phase is Phase.ENDING and self.account.is_settled:
            self.leave(now)

    # The driver's answers and orders go in here.

    def measured(self, opened: m.Open, channel: Channel | None, now: float) -> None:
        """A channel of None sits the round out."""
        self._step(Trigger.MEASURED, now, opened, channel)

    def delivered(self, asked: Deliver, delivery: Delivery, now: float) -> None:
        """A round that was paid for is recorded in every phase, even after BYE."""
        self.account.delivered(asked, delivery)
        self._leave_if_settled(now)

    def connection_lost(self, why: str, now: float) -> None:
        self._step(Trigger.LOST, now, why)

    def stop(self, now: float) -> None:
        """Leave, but first wait for the SETTLE of a grant that may be charged."""
        if seconds := self.account.abandon():
            self._step(Trigger.STOP, now, seconds + QUIET_WAIT)
        else:
            self.leave(now)

    def leave(self, now: float) -> None:
        self._step(Trigger.LEAVE, now)

    # Time goes in here.

    def tick(self, now: float, trouble: str, may_give_up: bool = True) -> None:
        """Call often, compared with the ping interval. `trouble` names the relay, and why it may not be answering."""
        silent = now - self._heard_at > SILENT_PINGS * self._ping
        if self.phase is Phase.JOINING:
            self._complain_or_give_up(trouble, now, may_give_up)
            if silent:
                self._step(Trigger.SILENCE, now)
            elif now - self._sent_at >= self._hello_every:
                self._step(Trigger.HELLO_DUE, now)
        elif now >= self._ending_until:
            self.leave(now)
        elif silent:
            self.connection_lost("the relay has fallen silent", now)
        else:
            if now - self._sent_at >= self._ping:
                self._step(Trigger.PING_DUE, now)
            if now - self._recalled_at >= self._ping:
                self._step(Trigger.RECALL_DUE, now)

    def _complain_or_give_up(self, trouble: str, now: float, may_give_up: bool) -> None:
        if may_give_up and now - self._alone_since > max(self._patience, QUIET_WAIT):
            raise Unreachable(f"'{self.account.name}' gives up after {self._patience:g} s: cannot reach {trouble}.")
        overdue = now - self._alone_since > QUIET_WAIT * self._hello_every
        if overdue and trouble != self._logged_trouble and now - self._warned_at >= 1:
            self._logged_trouble = trouble
            self._warn(f"is waiting for {trouble}", now)

    # These are the actions of the table. One that takes a message also gets its bytes and its signature.

    def _say_hello(self, now: float) -> None:
        self._send(codec.encode(hello_for(self.account.name, self._terms)), now)

    def _reconnect(self, now: float) -> None:
        self.events.append(Reconnect())
        self._heard_at = now
        self._say_hello(now)

    def _join(self, now: float, welcome: m.Welcome) -> None:
        self._welcome = welcome
        self._expected_until = -inf
        self._ping = welcome.ping
        self._round = welcome.round
        self._heard_at = now
        self._logged_trouble = ""
        self._refuse_other_market(differs_at_welcome(self._terms, welcome, self.account.weight))
        log.info("%s has joined the market", self.account.label)
        self.account.join(welcome)
        self._recall(now)

    def _join_again(self, now: float, why: str) -> None:
        log.info("%s joins again: %s", self.account.label, why)
        self._welcome = None
        self._alone_since = now
        self._reconnect(now)

    def _answer(self, now: float, opened: m.Open, *_: bytes) -> None:
        if not (self._checked_open and opened.has_terms_of(self._checked_open)):
            self._refuse_other_market(differs_at_open(self._terms, opened))
            self._checked_open = opened
        self._round = max(self._round, opened.round)
        self._send(self.account.answer(opened), now)

    def _report(self, now: float, opened: m.Open, channel: Channel | None) -> None:
        self._send(self.account.measured(opened, channel), now)

    def _hold_report(self, now: float, opened: m.Open, channel: Channel | None) -> None:
        """The relay repeats its OPEN to a user that joins again in time."""
        self.account.measured(opened, channel)

    def _demand(self, now: float, quote: m.Quote, *_: bytes) -> None:
        self._send(self.account.demand(quote), now)

    def _judge(self, now: float, part: m.Price | m.Grant | m.Book, body: bytes, signature: bytes) -> None:
        self._send(self.account.judge(part, body, signature), now)

    def _settle(self, now: float, final: m.Settle, *_: bytes) -> None:
        self.account.settle(final)

    def _settle_and_leave(self, now: float, final: m.Settle, *_: bytes) -> None:
        self.account.settle(final)
        self._leave_if_settled(now)

    def _send_ping(self, now: float) -> None:
        self._send(codec.encode(m.Ping(**self._header())), now)

    def _recall_overdue(self, now: float) -> None:
        """The open round's SETTLE is overdue only if the relay has gone quiet."""
        is_quiet = now - self._heard_at >= self._ping / 2
        self._recall(now, before=inf if is_quiet else self._round)

    def _end(self, now: float, *_: object) -> None:
        self._wait_at_most(now, self._ping)
        self._recall(now)
        self._leave_if_settled(now)

    def _wait_at_most(self, now: float, seconds: float) -> None:
        self._ending_until = min(self._ending_until, now + seconds)

    def _say_bye(self, now: float) -> None:
        self._send(codec.encode(m.Bye(**self._header())), now)

    def _exit(self, now: float, *_: object) -> None:
        """There is no connection to say BYE on. The driver stops at the phase DONE."""

    # The actions share these.

    def _refuse_other_market(self, difference: str | None) -> None:
        if difference:
            raise Unreachable(
                f"the relay runs another market than '{self.account.name}' was started for: {difference}."
            )

    def _header(self) -> m.Header:
        assert self._welcome, "only a joined user has a stamp"
        return self._welcome.stamp._replace(round=self._round).header

    def _recall(self, now: float, before: float = inf) -> None:
        self._recalled_at = now
        for stamp in islice(self.account.unsettled, RECALLS_AT_ONCE):
            if stamp.round < before:
                self._send(codec.encode(m.Recall(**stamp.header)), now)

    def _send(self, frame: bytes | None, now: float) -> None:
        if frame:
            self._sent_at = now
            self.events.append(Send(frame))

    def _warn(self, text: str, now: float) -> None:
        """At most once a second, so that a faulty relay cannot fill the log."""
        if now - self._warned_at >= 1:
            self._warned_at = now
            log.warning("%s %s", self.account.label, text)


_TRIGGERS: dict[type[m.Stamped], Trigger] = {
    m.Open: Trigger.OPEN,
    m.Quote: Trigger.QUOTE,
    m.Price: Trigger.OFFER,
    m.Grant: Trigger.OFFER,
    m.Book: Trigger.OFFER,
    m.Settle: Trigger.SETTLE,
    m.End: Trigger.END,
}

# In each phase, a trigger sets off an action and leads to the next phase.
_Table = dict[tuple[Phase, Trigger], tuple[Callable[..., None], Phase]]
SPECIFIED: _Table = {
    (Phase.JOINING, Trigger.HELLO_DUE): (User._say_hello, Phase.JOINING),
    (Phase.JOINING, Trigger.SILENCE): (User._reconnect, Phase.JOINING),
    (Phase.JOINING, Trigger.WELCOME): (User._join, Phase.JOINED),
    (Phase.JOINED, Trigger.OPEN): (User._answer, Phase.JOINED),
    (Phase.JOINED, Trigger.OFFER): (User._judge, Phase.JOINED),
    (Phase.JOINED, Trigger.SETTLE): (User._settle, Phase.JOINED),
    (Phase.JOINED, Trigger.PING_DUE): (User._send_ping, Phase.JOINED),
    (Phase.JOINED, Trigger.LOST): (User._join_again, Phase.JOINING),
    (Phase.JOINED, Trigger.END): (User._end, Phase.ENDING),
    (Phase.ENDING, Trigger.LEAVE): (User._say_bye, Phase.DONE),
}
NEGOTIATION_ROWS: _Table = {
    (Phase.JOINED, Trigger.QUOTE): (User._demand, Phase.NEGOTIATING),
    (Phase.NEGOTIATING, Trigger.QUOTE): (User._demand, Phase.NEGOTIATING),
    (Phase.NEGOTIATING, Trigger.OFFER): (User._judge, Phase.JOINED),
    (Phase.NEGOTIATING, Trigger.OPEN): (User._answer, Phase.JOINED),
}
# The specification leaves these to each user: how it measures, when it recalls, and how it stops of its own accord.
PHASES: _Table = SPECIFIED | {
    (Phase.JOINING, Trigger.MEASURED): (User._hold_report, Phase.JOINING),
    (Phase.JOINING, Trigger.STOP): (User._exit, Phase.DONE),
    (Phase.JOINING, Trigger.LEAVE): (User._exit, Phase.DONE),
    (Phase.JOINED, Trigger.MEASURED): (User._report, Phase.JOINED),
    (Phase.JOINED, Trigger.RECALL_DUE): (User._recall_overdue, Phase.JOINED),
    (Phase.JOINED, Trigger.STOP): (User._wait_at_most, Phase.ENDING),
    (Phase.JOINED, Trigger.LEAVE): (User._say_bye, Phase.DONE),
    (Phase.ENDING, Trigger.SETTLE): (User._settle_and_leave, Phase.ENDING),
    (Phase.ENDING, Trigger.PING_DUE): (User._send_ping, Phase.ENDING),
    (Phase.ENDING, Trigger.RECALL_DUE): (User._recall_overdue, Phase.ENDING),
    (Phase.ENDING, Trigger.STOP): (User._wait_at_most, Phase.ENDING),
    (Phase.ENDING, Trigger.LOST): (User._exit, Phase.DONE),
}
# In all else, a user that negotiates acts as one that has joined.
PHASES |= {
    (Phase.NEGOTIATING, trigger): (action, Phase.NEGOTIATING if then is Phase.JOINED else then)
    for (phase, trigger), (action, then) in PHASES.items()
    if phase is Phase.JOINED
}
PHASES |= NEGOTIATION_ROWS
