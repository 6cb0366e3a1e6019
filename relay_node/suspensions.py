"""Users that keep tying up power or time have to sit out, for twice as long with each further fault."""

from collections.abc import Container
from dataclasses import dataclass

from protocol.limits import MAX_USERS

# Rejections count over the whole run, because an honest user never rejects an honest relay.
REJECTIONS, FIRST_ROUNDS, LONGEST_ROUNDS = 5, 8, 1024
# Missed answers count only in a row, because any link loses a message now and then.
MISSES, FIRST_DEADLINES, LONGEST_DEADLINES = 3, 4, 64


@dataclass(slots=True)
class _Faults:
    rejections: int = 0
    misses: int = 0
    until_round: int = 0
    until_time: float = 0.0


_NO_FAULTS = _Faults()


class Suspensions:
    """Faults are kept by name, so that joining again wipes nothing out."""

    def __init__(self) -> None:
        self.faults: dict[str, _Faults] = {}

    def for_missing(self, name: str, now: float) -> bool:
        return now < self.faults.get(name, _NO_FAULTS).until_time

    def for_rejecting(self, name: str, round: int) -> bool:
        return round <= self.faults.get(name, _NO_FAULTS).until_round

    def forget(self, before: float, joined: Container[str]) -> None:
        """Drop the missed answers of users that have gone, so that visitors leave nothing behind."""
        self.faults = {
            name: faults
            for name, faults in self.faults.items()
            if faults.rejections or faults.until_time >= before or name in joined
        }

    def answered(self, name: str) -> None:
        if faults := self.faults.get(name):
            faults.misses = 0
            if not faults.rejections:
                del self.faults[name]

    def rejected(self, name: str, round: int) -> str | None:
        """Count a rejection. Says why, if the user is now suspended."""
        faults = self._of(name)
        faults.rejections += 1
        faults.misses = 0
        if faults.rejections < REJECTIONS:
            return None
        faults.until_round = round + min(FIRST_ROUNDS << (faults.rejections - REJECTIONS), LONGEST_ROUNDS)
        return f"suspended until after round {faults.until_round}, for rejecting {faults.rejections} grants"

    def missed(self, name: str, now: float, deadline: float) -> str | None:
        """Count an answer that never came. Says why, if the user is now suspended."""
        faults = self._of(name)
        faults.misses += 1
        faults.until_time = now
        if faults.misses < MISSES:
            return None
        seconds = deadline * min(FIRST_DEADLINES << (faults.misses - MISSES), LONGEST_DEADLINES)
        faults.until_time = now + seconds
        return f"suspended for {seconds:g} s, for failing to answer {faults.misses} times in a row"

    def _of(self, name: str) -> _Faults:
        if name not in self.faults and len(self.faults) >= MAX_USERS:
            oldest = next(iter(self.faults))
            del self.faults[oldest]
        return self.faults.setdefault(name, _Faults())
