"""When the next round starts, and who is asked. The specification leaves both to the relay."""

from math import inf

from relay_node.connections import Connections, Member
from relay_node.settings import Settings
from relay_node.suspensions import Suspensions

STALL_PINGS = 2.5  # Users give a connection up after three ping intervals of silence.


class Schedule:
    def __init__(self, settings: Settings, connections: Connections, suspensions: Suspensions) -> None:
        self._settings = settings
        self._connections = connections
        self._suspensions = suspensions
        self._enough_joined = settings.users == 0
        self._returning: set[str] = set()
        self._return_by = -inf
        self._opened_at = -inf
        self._closed_at = -inf

    def await_return(self, names: set[str], now: float) -> None:
        """After a restart or a stall, give these users one deadline to join again."""
        self._returning = names
        self._return_by = now + self._settings.deadline
        self._closed_at = now

    def joined(self, name: str) -> None:
        self._returning.discard(name)
        self._enough_joined |= len(self._connections.by_name) >= self._settings.users

    def opened(self, now: float) -> None:
        self._opened_at = now

    def closed(self, now: float) -> None:
        self._closed_at = now

    def gathered_at(self, finished: int) -> float:
        """When the users that the relay waits for are there, or have had their time. `finished` counts rounds."""
        if not (finished or self._enough_joined):
            return inf
        return self._return_by if self._returning else -inf

    def next_round_at(self, finished: int, now: float) -> float:
        start = max(self.gathered_at(finished), self._opened_at + self._settings.interval)
        if any(self._is_awake(member, now) for member in self._connections.by_name.values()):
            return start
        # With nobody there a round takes a deadline, so that an outage does not use up the run.
        return max(start, self._closed_at + self._settings.deadline)

    def present(self, round: int, now: float) -> dict[str, Member]:
        """The users to ask for a report in that round."""
        faults = self._suspensions.faults
        return {
            name: member
            for name, member in self._connections.by_name.items()
            if not (member.away or (name in faults and self._is_suspended(name, round, now)))
        }

    def _is_suspended(self, name: str, round: int, now: float) -> bool:
        return self._suspensions.for_missing(name, now) or self._suspensions.for_rejecting(name, round)

    def _is_awake(self, member: Member, now: float) -> bool:
        return not member.away and not self._suspensions.for_missing(member.name, now)
