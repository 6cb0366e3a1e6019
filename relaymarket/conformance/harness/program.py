"""Starts the program under test with the settings of section 12, and leaves nothing of it running."""

import os
import re
import shutil
import signal
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from threading import Thread
from typing import IO

from protocol.errors import BadInput
from relaymarket.conformance.harness.host import Host

SETTINGS = (
    *("connect", "name", "a", "b", "patience", "keys"),
    *("bind", "feed", "power", "price", "reprice_every", "deadline", "users", "rounds", "interval", "ledger"),
    *("scheme", "open_book", "feed_users", "air"),
)
PLACEHOLDER = re.compile(r"(?<!\$)\{(" + "|".join(SETTINGS) + r")\}")  # ${name} is a shell's
OUTPUT_KEPT = 4000  # bytes

# The launcher tells the guard its process id, and becomes the program. The guard then waits on a pipe that only the kit
# holds, so it ends the program's process group even if the kit is killed outright.
LAUNCHER = ["/bin/sh", "-c", 'echo $$ >&0; exec "$@" </dev/null', "sh"]
GUARD = ["/bin/sh", "-c", 'read group || exit; read _; kill -s KILL -- "-$group"']


def start(command: Sequence[str], settings: Mapping[str, object], host: Host | None) -> "Program":
    values = {name: "" if settings.get(name) is None else str(settings[name]) for name in SETTINGS}
    variables = {f"RELAYMARKET_{name.upper()}": value for name, value in values.items()}
    words = [PLACEHOLDER.sub(lambda found: values[found[1]], word) for word in command]
    return RemoteProgram(host.command(words, variables)) if host else LocalProgram(words, variables)


class Program(ABC):
    def __init__(self, words: Sequence[str], stdin: IO[bytes] | int | None, environment: Mapping[str, str]) -> None:
        self._process = subprocess.Popen(
            words,
            env=environment,
            stdin=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            bufsize=0,
            start_new_session=True,
        )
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
            self._terminate()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(1)
            self.kill()

    def kill(self) -> None:
        self._killed = True
        self._kill()
        self._reader.join(1)

    @abstractmethod
    def _terminate(self) -> None:
        """Sends SIGTERM."""

    @abstractmethod
    def _kill(self) -> None:
        """Sends SIGKILL, and waits until the program is gone."""

    def _read(self) -> None:
        assert self._process.stdout
        with self._process.stdout as pipe:
            while chunk := pipe.read(65536):
                self._output = (self._output + chunk)[-OUTPUT_KEPT:]


class RemoteProgram(Program):
    """The process is ssh. A shell on the host turns its input into signals; see host.py."""

    def __init__(self, words: Sequence[str]) -> None:
        super().__init__(words, subprocess.PIPE, os.environ)

    def _terminate(self) -> None:
        assert self._process.stdin
        with suppress(BrokenPipeError):
            self._process.stdin.write(b"TERM\n")

    def _kill(self) -> None:
        assert self._process.stdin
        self._process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(10)
        self._process.kill()
        self._process.wait()


class LocalProgram(Program):
    def __init__(self, words: Sequence[str], variables: Mapping[str, str]) -> None:
        environment = {name: value for name, value in {**os.environ, **variables}.items() if variables.get(name) != ""}
        if not shutil.which(words[0]):
            raise BadInput(
                f"cannot run {words[0]!r}: there is no such program, or it is not executable. "
                "Give the program and each of its arguments after --."
            )
        self._guard = subprocess.Popen(GUARD, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, start_new_session=True)
        super().__init__([*LAUNCHER, *words], self._guard.stdin, environment)

    def _terminate(self) -> None:
        self._signal(signal.SIGTERM)

    def _kill(self) -> None:
        self._signal(signal.SIGKILL)
        self._process.wait()
        self._guard.kill()
        self._guard.communicate()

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
