"""Joins the relay's row of each round with what its users alone know of it."""

from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from time import monotonic
from typing import NamedTuple

from relaymarket.demo.messages import UserNote
from relaymarket.results.rows import Row, TrueChannel, round_row


class SettledRound(NamedTuple):
    relay_row: Row
    notes: dict[str, UserNote]

    def row(self, channels: Mapping[str, TrueChannel]) -> Row:
        """What `demo --json` prints, given the scenario's channels in this round."""
        measured = {name: note.channel for name, note in self.notes.items() if note.channel}
        fields = {name: note.fields for name, note in self.notes.items()}
        return round_row(self.relay_row, {**channels, **measured}, fields)


class SettledRounds:
    """A round is held back until its users' notes have come, but for no more than `patience` seconds."""

    def __init__(self, patience: float) -> None:
        self.last = 0
        self._patience = patience
        self._taken = 0
        self._rows: deque[tuple[float, Row]] = deque()  # each with the time at which it stops waiting
        self._notes: defaultdict[int, dict[str, UserNote]] = defaultdict(dict)

    def add_row(self, row: Row) -> None:
        # A relay that starts again repeats its last round, in case it died before telling of it.
        if row["round"] > self.last:
            self.last = row["round"]
            self._rows.append((monotonic() + self._patience, row))

    def add_note(self, note: UserNote) -> None:
        if note.round > self._taken:
            self._notes[note.round][note.name] = note

    def take(self, is_noting: Callable[[str], bool]) -> list[SettledRound]:
        """The rounds that are complete, in order. `is_noting` says whether a user's note can still come."""
        complete = []
        while self._rows:
            give_up_at, row = self._rows[0]
            notes = self._notes[row["round"]]
            answered = (user["name"] for user in row["users"] if user["verdict"] != "silent")
            if monotonic() < give_up_at and any(name not in notes and is_noting(name) for name in answered):
                break
            self._rows.popleft()
            self._taken = row["round"]
            complete.append(SettledRound(row, self._notes.pop(self._taken)))
        return complete
