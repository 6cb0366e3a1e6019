"""A node's standard output. A node waits for a reader that has stopped, so that no line is lost, and says so."""

import logging
import os
import select

from protocol.transport.stop import Stop
from relaymarket.cli.output import require_output, results

log = logging.getLogger("relaymarket.output")

WARN_AFTER = 1.0  # seconds


class Output:
    def __init__(self, stop: Stop, as_json: bool, meanwhile: str) -> None:
        """`meanwhile` says what a wait does to the market."""
        if as_json:
            require_output("--json")
        self._stop = stop
        self._meanwhile = meanwhile

    def wait(self) -> None:
        """Return when some bytes can be written. A signal ends the wait with KeyboardInterrupt."""
        if results() is None or _is_writable(WARN_AFTER):
            return
        log.warning("nothing reads standard output, so %s. Read it, or redirect it to a file", self._meanwhile)
        while not _is_writable(0.1):
            if self._stop.is_set():
                raise KeyboardInterrupt
        log.info("standard output is read again")

    def print(self, line: str) -> None:
        if results() is None:
            return
        data = memoryview(f"{line}\n".encode(results().encoding, "backslashreplace"))
        while data:
            self.wait()
            try:
                written = os.write(results().fileno(), data[: select.PIPE_BUF])  # A writable pipe takes this at once.
            except OSError as error:
                error.filename = "standard output"
                raise
            data = data[written:]


def _is_writable(seconds: float) -> bool:
    return bool(select.select([], [results()], [], seconds)[1])
