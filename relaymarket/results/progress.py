"""Says so when a demo or a testbed's run stands still, or when its rounds go by without trade."""

import logging
from time import monotonic

from relaymarket.results.rows import RoundRow

log = logging.getLogger("relaymarket.runs")

LEAST_PATIENCE = 10.0  # seconds
DEADLINES_A_ROUND = 4  # A round waits for reports and for verdicts, and the relay needs time of its own.


class StallWatch:
    def __init__(self, interval: float, deadline: float, relay: str = "") -> None:
        self._where = f"{relay}: " if relay else ""  # Only one of several relays has a name.
        self._deadline = deadline
        self._patience = max(LEAST_PATIENCE, 2 * interval + DEADLINES_A_ROUND * deadline)
        self._last_round = self._rounds = self._empty_rounds = 0
        self._moved_at, self._warn_after = monotonic(), self._patience

    def take(self, row: RoundRow) -> None:
        self._last_round = row.round
        self._moved_at, self._warn_after = monotonic(), self._patience
        self._rounds += 1
        # A user may choose to pass. If all do, the relay has no need to wait for its deadline.
        have_passed = row.absent and not row.users and not row.missing and (row.seconds or 0) < self._deadline
        if not have_passed and all(user.verdict == "silent" for user in row.users):
            self._empty_rounds += 1

    def is_overdue(self) -> bool:
        return monotonic() - self._moved_at > self._warn_after

    def warn_of_stall(self, relays_words: str) -> None:
        """The next warning is due when the wait has doubled."""
        waited = monotonic() - self._moved_at
        self._warn_after = 2 * waited
        log.warning(
            "%sno progress for %.0f s: round %d is not settled. The relay waits for a user, or is stuck in a rule. %s",
            *(self._where, waited, self._last_round + 1, " ".join(relays_words.splitlines())),
        )

    def check_trade(self) -> bool:
        """Returns whether users traded in at least half of the rounds, and warns if not."""
        if 2 * self._empty_rounds <= self._rounds:
            return True
        log.warning(
            "%s%d of %d rounds were empty: no user answered in time. See the users' logs, or give a longer --deadline.",
            *(self._where, self._empty_rounds, self._rounds),
        )
        return False
