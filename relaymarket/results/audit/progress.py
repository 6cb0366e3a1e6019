"""Shows how far an audit has come: as a bar in a terminal, and elsewhere as a line in the log now and then."""

import logging
import sys
from contextlib import ExitStack
from time import monotonic

from relaymarket.results.audit.checked_round import CheckedRound

log = logging.getLogger("relaymarket.audit")

LOG_EVERY = 10.0  # seconds


class Progress(ExitStack):
    """An onlooker of the audit. The bar leaves no trace."""

    def __init__(self, bar: bool = True) -> None:
        super().__init__()
        self._bar = None
        self._last_round, self._logged_at = 0, monotonic()
        if bar and sys.stderr.isatty():
            from rich import console, progress

            self._bar = progress.Progress(console=console.Console(stderr=True), transient=True, redirect_stdout=False)
            self._task = self.enter_context(self._bar).add_task("Auditing", total=None)

    def begin(self, last_round: int, users: set[str]) -> None:
        self._last_round = last_round

    def see(self, checked: CheckedRound) -> None:
        if self._bar:
            self._bar.update(self._task, completed=checked.number, total=self._last_round)
        elif monotonic() - self._logged_at > LOG_EVERY:
            self._logged_at = monotonic()
            log.info("audited %d of %d rounds", checked.number, self._last_round)
