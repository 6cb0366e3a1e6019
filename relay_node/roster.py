"""Who is in the market, and who has to sit out for a while."""

from dataclasses import dataclass

from protocol.keys import PublicKey
from protocol.limits import MAX_USERS

# A user is suspended from this many faults on, for a time that doubles with each further one up to the longest.
REJECTIONS, FIRST_ROUNDS, LONGEST_ROUNDS = 5, 8, 1024  # in all: an honest user never rejects an honest relay
MISSES, FIRST_DEADLINES, LONGEST_DEADLINES = 3, 4, 64  # in a row: any link loses a message now and then


@dataclass(slots=True, eq=False)
class Member:
    """A user on one connection."""

    name: str
    route: bytes
    key: PublicKey | None
    heard_at: float
    away: bool = False  # missed a deadline, and not heard since


@dataclass(slots=True)
class _Standing:
    rejections: int = 0
    misses: int = 0
    until_round: int = 0
    until_time: float = 0.0


_CLEAN = _Standing()


class Roster:
    def __init__(self) -> None:
        self.by_route: dict[bytes, Member] = {}
        self.by_name: dict[str, Member] = {}
        self._standings: dict[str, _Standing] = {}  # by name, so that joining again wipes nothing out

    def add(self, member: Member) -> None:
        self.by_route[member.route] = self.by_name[member.name] = member

    def remove(self, member: Member) -> None:
        if member in self:
            del self.by_route[member.route], self.by_name[member.name]

    def __contains__(self, member: Member) -> bool:
        return self.by_route.get(member.route) is member

    def anyone_awake(self, now: float) -> bool:
        return any(self._awake(member, now) for member in self.by_name.values())

    def _awake(self, member: Member, now: float) -> bool:
        return not member.away and now >= self._standings.get(member.name, _CLEAN).until_time

    def present(self, round: int, now: float) -> list[Member]:
        """Those to ask for a report."""
        barred = {name for name in self.by_name if round <= self._standings.get(name, _CLEAN).until_round}
        return [member for name, member in self.by_name.items() if name not in barred and self._awake(member, now)]

    def forget(self, before: float) -> None:
        """Drop the missed answers of users that have gone, so that visitors leave nothing behind."""
        self._standings = {
            name: standing
            for name, standing in self._standings.items()
            if standing.rejections or standing.until_time >= before or name in self.by_name
        }

    def answered(self, name: str) -> None:
        if standing := self._standings.get(name):
            standing.misses = 0
            if not standing.rejections:
                del self._standings[name]

    def rejected(self, name: str, round: int) -> str | None:
        """Count a rejection. Says why, if the user is now suspended."""
        standing = self._standing(name)
        standing.rejections, standing.misses = standing.rejections + 1, 0
        if standing.rejections < REJECTIONS:
            return None
        standing.until_round = round + min(FIRST_ROUNDS << (standing.rejections - REJECTIONS), LONGEST_ROUNDS)
        return f"suspended until after round {standing.until_round}, for rejecting {standing.rejections} grants"

    def missed(self, name: str, now: float, deadline: float) -> str | None:
        """Count an answer that never came. Says why, if the user is now suspended."""
        standing = self._standing(name)
        standing.misses, standing.until_time = standing.misses + 1, now
        if standing.misses < MISSES:
            return None
        seconds = deadline * min(FIRST_DEADLINES << (standing.misses - MISSES), LONGEST_DEADLINES)
        standing.until_time = now + seconds
        return f"suspended for {seconds:g} s, for failing to answer {standing.misses} times in a row"

    def _standing(self, name: str) -> _Standing:
        if name not in self._standings and len(self._standings) >= MAX_USERS:
            del self._standings[next(iter(self._standings))]
        return self._standings.setdefault(name, _Standing())
