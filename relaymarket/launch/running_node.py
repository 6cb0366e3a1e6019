"""Runs a node's command and the commands beside it, and sees that none of their processes outlives the caller."""

import os
import signal
import subprocess
from contextlib import suppress
from time import monotonic
from typing import IO, Any

import msgspec

from protocol.errors import BadInput

GRACE = 5.0  # The seconds between asking a process to end and killing it.

# The guard waits on a pipe that only we hold, so it kills the process group even if we are killed outright.
_GUARD = ["/bin/sh", "-c", 'read group || exit; read _; kill -s KILL -- "-$group"']


class Launch(msgspec.Struct, frozen=True):
    """What is started for one node. No shell reads these words."""

    command: list[str]
    beside: list[list[str]]
    variables: dict[str, str]
    folder: str  # The working folder.


class ProcessGroup:
    """One command, with whatever it starts."""

    def __init__(self, words: list[str], launch: Launch, output: IO[Any], log: IO[Any]) -> None:
        self.words = words
        # The account's own RELAYMARKET_ variables would stand in for the settings that the run leaves out.
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("RELAYMARKET_")}
        self._guard = subprocess.Popen(
            _GUARD, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True
        )
        try:
            self.process = subprocess.Popen(
                words,
                cwd=launch.folder,
                env={"PYTHONUNBUFFERED": "1", **inherited, **launch.variables},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=log,
                start_new_session=True,
            )
        except OSError as error:
            self._guard.communicate()
            raise BadInput(
                f"cannot run {words[0]!r}: {error.strerror}. Name a program on the PATH, "
                "or an executable file of `files` as ./NAME. Each word of a command stands in its own quotes."
            ) from None
        assert self._guard.stdin
        self._guard.stdin.write(b"%d\n" % self.process.pid)
        self._guard.stdin.flush()

    def ask_to_end(self) -> None:
        if self._guard.returncode is None:
            with suppress(OSError):
                os.killpg(self.process.pid, signal.SIGTERM)
                os.killpg(self.process.pid, signal.SIGCONT)

    def end_within(self, seconds: float) -> None:
        """Waits for the command, and then kills whatever is left of its group."""
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(seconds)
        if self._guard.returncode is None:
            self._guard.communicate()
        self.process.kill()
        self.process.wait()


class RunningNode:
    """Starts the commands beside the node, and then the node's own if there is one. Raises BadInput if one cannot run.

    The node's standard output goes to `output`, and everything else to `log`.
    """

    def __init__(self, launch: Launch, output: IO[Any], log: IO[Any]) -> None:
        self.node: ProcessGroup | None = None
        self.beside: list[ProcessGroup] = []
        try:
            for words in launch.beside:
                self.beside.append(ProcessGroup(words, launch, output=log, log=log))
            if launch.command:
                self.node = ProcessGroup(launch.command, launch, output=output, log=log)
        except BaseException:
            self.close()
            raise

    def poll(self) -> int | None:
        """The node's exit status, minus the signal if one ended it, or None while it runs."""
        return self.node.process.poll() if self.node else None

    def failed_beside(self) -> list[ProcessGroup]:
        """The commands beside the node that have ended with a status other than 0."""
        return [group for group in self.beside if group.process.poll()]

    def close(self) -> None:
        """Stops the node first, since it may need what runs beside it to finish its round."""
        for groups in [self.node] if self.node else [], self.beside:
            for group in groups:
                group.ask_to_end()
            give_up = monotonic() + GRACE
            for group in groups:
                group.end_within(max(0.0, give_up - monotonic()))
