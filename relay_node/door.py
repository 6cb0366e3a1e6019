"""The relay's dealings with each connection: joining, leaving, refusals and the rate limit."""

import logging
from collections import Counter
from collections.abc import Callable

from protocol import codec
from protocol.limits import MAX_RATE, MAX_TEXT, MAX_USERS
from protocol.messages import VERSION, Error
from relay_node.key_list import KeyList
from relay_node.roster import Member, Roster

log = logging.getLogger("relaymarket.relay")

LOG_LINES = 20  # a second, about single users, so that no peer can fill the disk
FORGET_AFTER_PINGS = 30


class Door:
    def __init__(self, send: Callable[[bytes, bytes], bool], keys: KeyList | None, expected_users: int) -> None:
        self.roster = Roster()
        self.awaited: set[Member] = set()  # whose answer the present phase waits for
        self._send, self._keys, self._expected_users = send, keys, expected_users
        self._unasked: Counter[bytes] = Counter()
        self._logged = 0

    @property
    def ping(self) -> float:
        """Grows with a large market, whose rounds take longer and whose pings add up."""
        return max(1.0, self._expected_users / 1000, len(self.roster.by_name) / 1000)

    def send(self, member: Member, frame: bytes) -> None:
        if member in self.roster and not self._send(member.route, frame):
            self.dismiss(member, "has gone")

    def tell(self, route: bytes, code: str, reason: str) -> None:
        self._send(route, codec.encode(Error(VERSION, code, reason[:MAX_TEXT])))
        if code != "not-joined":
            member = self.roster.by_route.get(route)
            self.note(f"to {member.name if member else 'a stranger'}: {reason}", logging.WARNING)

    def note(self, text: str, level: int = logging.INFO) -> None:
        self._logged += 1
        if self._logged <= LOG_LINES:
            log.log(level, "%s", text)

    def allows(self, route: bytes) -> bool:
        """Count a message that we did not ask for."""
        self._unasked[route] += 1
        if self._unasked[route] == MAX_RATE + 1:
            self.tell(route, "rate", f"more than {MAX_RATE} messages in a second; the rest are dropped")
        return self._unasked[route] <= MAX_RATE

    def admit(self, route: bytes, curve: str, name: str, now: float) -> Member | None:
        key = self._keys.listed.get(curve) if self._keys else None
        member, older = self.roster.by_route.get(route), self.roster.by_name.get(name)
        if self._keys and key is None:
            self.tell(route, "key", "this key is not listed")
        elif key and key.name != name:
            self.tell(route, "key", f"this key speaks for '{key.name}', not for '{name}'")
        elif member and member.name != name:
            self.tell(route, "malformed", f"this connection speaks for '{member.name}' - at `$.name`")
        elif member:
            return member
        elif older is None and len(self.roster.by_name) >= MAX_USERS:
            self.tell(route, "full", f"the market is full, at {MAX_USERS} users")
        else:
            if older:
                self.tell(older.route, "replaced", f"another process has joined as '{name}'; a name is for one user")
                self.dismiss(older, "is replaced")
            self.roster.add(member := Member(name, route, key, now))
            self.note(f"{name} has joined")
            return member
        return None

    def dismiss(self, member: Member, how: str) -> None:
        self.roster.remove(member)
        self.awaited.discard(member)
        self.note(f"{member.name} {how}")

    def each_second(self, now: float) -> None:
        if self._logged > LOG_LINES:
            log.info("%d more such lines are left out", self._logged - LOG_LINES)
        self._logged = 0
        self._unasked.clear()
        forget_before = now - FORGET_AFTER_PINGS * self.ping
        self.roster.forget(forget_before)
        for member in list(self.roster.by_name.values()):
            if self._keys and member.key and self._keys.listed.get(member.key.curve) != member.key:
                self.tell(member.route, "key", "this key has been retired, and is no longer listed")
                self.dismiss(member, "is no longer served")
            elif member.heard_at < forget_before and member not in self.awaited:
                self.dismiss(member, "has long been silent")
