"""Who has joined the market on which connection: joining, leaving, refusals and the rate limit."""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from protocol import codec
from protocol.keys import PublicKey
from protocol.limits import MAX_OPEN_BOOK, MAX_RATE, MAX_TEXT, MAX_USERS
from protocol.messages import VERSION, Error
from relay_node.events import Event, Send
from relay_node.settings import Settings

log = logging.getLogger("relaymarket.relay")

LOG_LINES = 20  # The most lines a second about single users, so that no peer can fill the disk.
FORGET_AFTER_PINGS = 30
REMEMBERED_LOST = 100  # So many lost users are remembered beyond those expected, so that visitors cannot pile up.


class Refused(Exception):
    """A message that the relay cannot act on. Its sender gets an ERROR with this code."""

    def __init__(self, code: str, reason: str) -> None:
        super().__init__(reason)
        self.code = code


@dataclass(slots=True, eq=False)
class Member:
    """A user on one connection. A route is ZeroMQ's name for a connection."""

    name: str
    route: bytes
    key: PublicKey | None
    heard_at: float
    away: bool = False  # It missed a deadline, and has not been heard since.
    extensions: tuple[str, ...] = ()


class Connections:
    def __init__(
        self, events: list[Event], listed: Mapping[str, PublicKey] | None, settings: Settings, room: int
    ) -> None:
        self.by_route: dict[bytes, Member] = {}
        self.by_name: dict[str, Member] = {}
        self.awaited: set[Member] = set()  # The present phase waits for an answer from these.
        self.known: dict[str, None] = {}  # These have joined and not said BYE. The oldest comes first.
        self.room = room  # The limit on open files allows this many.
        self._events = events
        self._listed = listed
        self._settings = settings
        # The relay is silent while a researcher's rule runs, which may take up to a deadline.
        self._shortest_ping = max(1.0, settings.deadline / 2) if settings.terms.own_rules else 1.0
        self._unasked_messages: Counter[bytes] = Counter()
        self._logged_lines = 0

    def __contains__(self, member: Member) -> bool:
        return self.by_route.get(member.route) is member

    @property
    def ping(self) -> float:
        """The ping interval. It grows with a large market, whose rounds take longer and whose pings add up."""
        return max(self._shortest_ping, self._settings.users / 1000, len(self.by_name) / 1000)

    def sender(self, route: bytes, curve: str, now: float) -> Member | None:
        """The member that a message has just come from, if its connection has joined."""
        member = self.by_route.get(route)
        if member and member.key and member.key.curve != curve:
            # Its connection has closed, and another key has taken the route.
            self.dismiss(member, "has gone")
            return None
        if member:
            member.heard_at = now
            member.away = False
        return member

    def send(self, member: Member, frame: bytes) -> None:
        self._events.append(Send(member.route, frame))

    def ask(self, member: Member, *frames: bytes) -> None:
        """Send the frames and wait for the member's answer, unless it has left."""
        if member in self:
            self.awaited.add(member)
            for frame in frames:
                self._events.append(Send(member.route, frame))

    def send_error(self, route: bytes, code: str, reason: str) -> None:
        error = Error(version=VERSION, code=code, reason=reason[:MAX_TEXT])
        self._events.append(Send(route, codec.encode(error)))
        if code not in ("not-joined", "replaced"):
            member = self.by_route.get(route)
            self.log(f"to {member.name if member else 'a stranger'}: {reason}", logging.WARNING)

    def log(self, text: str, level: int = logging.INFO) -> None:
        self._logged_lines += 1
        if self._logged_lines <= LOG_LINES:
            log.log(level, "%s", text)

    def within_rate(self, route: bytes) -> bool:
        """Count a message that the relay did not ask for, and say whether to serve it."""
        self._unasked_messages[route] += 1
        if self._unasked_messages[route] == MAX_RATE + 1:
            self.send_error(route, "rate", f"more than {MAX_RATE} messages in a second; the rest are dropped")
        return self._unasked_messages[route] <= MAX_RATE

    def admit(self, route: bytes, curve: str, name: str, now: float) -> Member:
        """The member that a HELLO makes or repeats. Raises Refused."""
        key = self._listed.get(curve) if self._listed else None
        if self._listed is not None and key is None:
            raise Refused("key", "this key is not listed")
        if key and key.name != name:
            raise Refused("key", f"this key speaks for '{key.name}', not for '{name}'")
        if member := self.by_route.get(route):
            if member.name != name:
                raise Refused("malformed", f"this connection speaks for '{member.name}' - at `$.name`")
            return member
        if older := self.by_name.get(name):
            # The relay cannot tell a user that has reconnected from a second process. That process can.
            self.send_error(older.route, "replaced", f"a newer connection has joined as '{name}'")
            self.dismiss(older, "has joined again, on a new connection")
        else:
            self._check_room()
            self.log(f"{name} has joined")
        member = Member(name, route, key, heard_at=now)
        self.by_route[route] = member
        self.by_name[name] = member
        self.known[name] = None
        return member

    def _check_room(self) -> None:
        users = len(self.by_name)
        if users >= MAX_USERS:
            raise Refused("full", f"the market is full, at {users} users")
        if users >= MAX_OPEN_BOOK and self._settings.terms.open_book:
            raise Refused("full", f"the market is full: an open book takes at most {users} users")
        if users >= self.room:
            raise Refused(
                "full",
                f"the market is full: the relay's limit on open files allows {users} users. Raise `ulimit -n`",
            )

    def dismiss(self, member: Member, how: str) -> None:
        del self.by_route[member.route], self.by_name[member.name]
        self.awaited.discard(member)
        self.log(f"{member.name} {how}")

    def leave(self, member: Member, how: str) -> None:
        """Dismiss a member that is not expected back."""
        self.known.pop(member.name, None)
        self.dismiss(member, how)

    def close(self, route: bytes, how: str) -> None:
        if member := self.by_route.get(route):
            self.dismiss(member, how)

    def stop_waiting(self) -> None:
        for member in self.awaited:
            member.away = True
            self.log(f"{member.name} did not answer in time", logging.WARNING)
        self.awaited.clear()

    def each_second(self, forget_before: float) -> None:
        """Start the counts anew, and dismiss those whose key is retired or who have been silent since that time."""
        if self._logged_lines > LOG_LINES:
            log.info("%d more such lines are left out", self._logged_lines - LOG_LINES)
        self._logged_lines = 0
        self._unasked_messages.clear()
        lost = [name for name in self.known if name not in self.by_name]
        for name in lost[: -(self._settings.users + REMEMBERED_LOST)]:
            del self.known[name]
        for member in list(self.by_name.values()):
            if self._listed is not None and member.key and self._listed.get(member.key.curve) != member.key:
                self.send_error(member.route, "key", "this key has been retired, and is no longer listed")
                self.leave(member, "is no longer served")
            elif member.heard_at < forget_before and member not in self.awaited:
                self.dismiss(member, "has long been silent")
