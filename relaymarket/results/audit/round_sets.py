"""Sets of rounds that stay small in a long run, and their wording in the audit's notes."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable

from protocol.text import natural_order

MOST_RANGES, MOST_NAMES = 4, 100  # in one note


class RoundSet:
    """Holds unbroken ranges by their ends.

    >>> rounds = RoundSet()
    >>> for number in 1, 2, 3, 4, 5, 9:
    ...     rounds.add(number)
    >>> rounds.discard(2)
    >>> len(rounds), 3 in rounds, str(rounds)
    (5, True, 'rounds 1, 3 to 5, 9')
    """

    def __init__(self) -> None:
        self.ranges: list[range] = []

    def add(self, number: int) -> None:
        if self.ranges and self.ranges[-1].stop == number:
            self.ranges[-1] = range(self.ranges[-1].start, number + 1)
        elif number not in self:
            self.ranges.insert(self._place(number) + 1, range(number, number + 1))

    def discard(self, number: int) -> None:
        place = self._place(number)
        if place >= 0 and number in (whole := self.ranges[place]):
            self.ranges[place : place + 1] = filter(None, [range(whole.start, number), range(number + 1, whole.stop)])

    def _place(self, number: int) -> int:
        return bisect_right(self.ranges, number, key=lambda part: part.start) - 1

    def __contains__(self, number: int) -> bool:
        return bool(self.ranges) and number in self.ranges[self._place(number)]

    def __len__(self) -> int:
        return sum(map(len, self.ranges))

    def __str__(self) -> str:
        shown = self.ranges[:MOST_RANGES]
        parts = ", ".join(f"{part[0]} to {part[-1]}" if len(part) > 1 else str(part[0]) for part in shown)
        left_out = len(self) - sum(map(len, shown))
        return f"round{'s' * (len(self) != 1)} {parts}" + (f" and {left_out} more" if left_out else "")


class UserRounds:
    """A set of rounds for each user, such as those in which its charge has no proof."""

    def __init__(self) -> None:
        self.of: dict[str, RoundSet] = defaultdict(RoundSet)

    def names(self) -> list[str]:
        return sorted((name for name, rounds in self.of.items() if rounds.ranges), key=natural_order)

    def total(self) -> int:
        return sum(map(len, self.of.values()))

    def as_row(self) -> dict[str, list[tuple[int, int]]]:
        """The first and last round of each range, by user."""
        return {name: [(part[0], part[-1]) for part in self.of[name].ranges] for name in self.names()}

    def describe(self, names: Iterable[str] | None = None) -> str:
        """Such as "ada, ben (rounds 1 to 5); cleo (round 7)"."""
        names = self.names() if names is None else list(names)
        alike: dict[str, list[str]] = defaultdict(list)
        for name in names[:MOST_NAMES]:
            alike[str(self.of[name])].append(name)
        parts = [f"{', '.join(users)} ({rounds})" for rounds, users in alike.items()]
        if len(names) > MOST_NAMES:
            parts.append(f"and {len(names) - MOST_NAMES} more, whom `audit --json` lists")
        return "; ".join(parts)
