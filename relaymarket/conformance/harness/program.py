"""Starts the program under test with the settings of section 12, and leaves nothing of it running."""

import os
import re
import shutil
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from threading import Thread

from protocol.errors import BadInput

SETTINGS = (
    *("connect", "name", "a", "b", "patience", "keys"),
    *("bind", "feed", "power", "price", "reprice_every", "deadline", "users", "rounds", "interval", "ledger"),
)
PLACEHOLDER = re.compile(r"(?<!\$)\{(" + "|".join(SETTINGS) + r")\}")  # ${name} is a shell's
OUTPUT_KEPT = 4000  # bytes

# The launcher tells the guard its process id, and becomes the program. The guard then waits on a pipe that only the kit
# holds, so it ends the program's process group even if the kit is killed outright.
LAUNCHER = ["/bin/sh", "-c", 'echo $$ >&0; exec "$@" </dev/null', "sh"]
GUARD = ["/bin/sh", "-c", 'read group || exit; read _; kill -s KILL -- "-$group"']


class Program:
    def __init__(self, command: Sequence[str], settings: Mapping[str, object]) -> None:
        values = {name: "" if settings.get(name) is None else str(settings[name]) for name in SETTINGS}
        variables = {f"RELAYMARKET_{name.upper()}": value for name, value in values.items()}
        environment = {name: value for name, value in (os.environ | variables).items() if variables.get(name) != ""}
        words = [PLACEHOLDER.sub(lambda found: values[found[1]], word) for word in command]
        if not shutil.which(words[0]):
            raise BadInput(
                f"cannot run {words[0]!r}: there is no such program, or it is not executable. "
                "Give the program and each of its arguments after --."
            )
        self._guard = subprocess.Popen(GUARD, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, start_new_session=True)
        self._process = subprocess.Popen(
            [*LAUNCHER, *words],
            env=environment,
            stdin=self._guard.stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            bufsize=0,
            start_new_session=True,
        )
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
        if self._guard.returncode is None:
            self._signal(signal.SIGTERM)
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(1)
            self.kill()

    def kill(self) -> None:
        self._signal(signal.SIGKILL)
        self._process.wait()
        self._guard.kill()
        self._guard.communicate()
        self._reader.join(1)

    def _signal(self, number: int) -> None:
        """Signals the program's process group, and on Linux the rest of its session."""
        leader = self._process.pid
        groups = {leader}
        for entry in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if os.getsid(int(entry.name)) == leader:
                    groups.add(os.getpgid(int(entry.name)))
        for group in groups:
            with suppress(OSError):
                os.killpg(group, number)

    def _read(self) -> None:
        assert self._process.stdout
        with self._process.stdout as pipe:
            while chunk := pipe.read(65536):
                self._output = (self._output + chunk)[-OUTPUT_KEPT:]
