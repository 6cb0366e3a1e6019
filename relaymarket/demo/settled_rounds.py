"""Joins the relay's row of each round with what its users alone know of it."""

from collections import defaultdict, deque
from collections.abc import Callable
from time import monotonic

from relaymarket.demo.messages import UserNote
from relaymarket.results.rows import RoundRow
from user_node.checks.valuation import Valuation


class SettledRounds:
    """A round is held back until its users' notes have come, but for no more than `patience` seconds."""

    def __init__(self, valuation: Valuation, patience: float) -> None:
        self.last = 0
        self._valuation = valuation
        self._patience = patience
        self._taken = 0
        self._rows: deque[tuple[float, RoundRow]] = deque()  # each with the time at which it stops waiting
        self._notes: defaultdict[int, dict[str, UserNote]] = defaultdict(dict)

    def add_row(self, row: RoundRow) -> None:
        # A relay that starts again repeats its last round, in case it died before telling of it.
        if row.round > self.last:
            self.last = row.round
            self._rows.append((monotonic() + self._patience, row))

    def add_note(self, note: UserNote) -> None:
        if note.round > self._taken:
            self._notes[note.round][note.name] = note

    def take(self, is_noting: Callable[[str], bool]) -> list[RoundRow]:
        """The rounds that are complete, in order. `is_noting` says whether a user's note can still come."""
        complete = []
        while self._rows:
            give_up_at, row = self._rows[0]
            notes = self._notes[row.round]
            answered = (user.name for user in row.users if user.verdict != "silent")
            if monotonic() < give_up_at and any(name not in notes and is_noting(name) for name in answered):
                break
            self._rows.popleft()
            self._taken = row.round
            _add_notes(row, self._notes.pop(self._taken), self._valuation)
            complete.append(row)
        return complete


def _add_notes(row: RoundRow, notes: dict[str, UserNote], valuation: Valuation) -> None:
    for user in row.users:
        if note := notes.get(user.name):
            user.measured = note.measured
            user.objection = note.objection
            for field, value in note.untold.items():
                setattr(user, field, value)
            if note.channel:
                user.add_true_channel(*note.channel, valuation)
