"""Starts the program under test with the settings of section 12, and leaves nothing of it running."""

import os
import re
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from subprocess import STDOUT
from threading import Thread

from protocol.errors import BadInput
from relaymarket.conformance.harness.host import RemoteMachine
from relaymarket.launch.process import GuardedProcess, Process, stop

SETTINGS = (
    *("connect", "name", "a", "b", "patience", "keys"),
    *("bind", "feed", "power", "price", "reprice_every", "deadline", "users", "rounds", "interval", "ledger"),
    *("scheme", "open_book", "feed_users", "air", "utility", "relaying", "cost", "d", "weight", "negotiate"),
)
PLACEHOLDER = re.compile(r"(?<!\$)\{(" + "|".join(SETTINGS) + r")\}")  # ${name} is a shell's
OUTPUT_KEPT = 4000  # bytes

# The program waits for a line, so that it never runs before its guard knows of it.
WHEN_TOLD = ["/bin/sh", "-c", 'read _ && exec "$@" </dev/null', "sh"]


def start(command: Sequence[str], settings: Mapping[str, object], host: RemoteMachine | None) -> ProgramUnderTest:
    values = {name: "" if settings.get(name) is None else str(settings[name]) for name in SETTINGS}
    variables = {f"RELAYMARKET_{name.upper()}": value for name, value in values.items()}
    words = [PLACEHOLDER.sub(lambda found: values[found[1]], word) for word in command]
    return ProgramUnderTest(host.start(words, variables) if host else _start_here(words, variables))


def _start_here(words: Sequence[str], variables: Mapping[str, str]) -> Process:
    if not shutil.which(words[0]):
        raise BadInput(
            f"cannot run {words[0]!r}: there is no such program, or it is not executable. "
            "Give the program and each of its arguments after --."
        )
    environment = {name: value for name, value in {**os.environ, **variables}.items() if variables.get(name) != ""}
    process = GuardedProcess([*WHEN_TOLD, *words], env=environment, stderr=STDOUT, bufsize=0)
    process.send(b"\n")
    return process


class ProgramUnderTest:
    def __init__(self, process: Process) -> None:
        self._process = process
        self._killed = False
        self._output = b""
        self._reader = Thread(target=self._read, daemon=True)
        self._reader.start()

    @property
    def status(self) -> int | None:
        """None while the program runs, and minus the signal if one ended it."""
        return self._process.poll()

    @property
    def output(self) -> str:
        """The end of what it wrote to standard output and standard error."""
        return self._output.decode(errors="replace")

    def stop(self) -> None:
        """Asks first, so that a wrapper can take down what it started elsewhere."""
        if not self._killed:
            stop([self._process], grace=1)
            self.kill()

    def kill(self) -> None:
        self._killed = True
        self._process.kill()
        self._reader.join(1)
        self._process.close()

    def _read(self) -> None:
        with suppress(ValueError):  # `kill` closes the pipe, even if a daemon that the program started still holds it.
            while chunk := self._process.stdout.read(65536):
                self._output = (self._output + chunk)[-OUTPUT_KEPT:]
