"""Runs a node's command and the commands beside it, and sees that none of their processes outlives the caller."""

import os
from subprocess import DEVNULL
from typing import IO, Any

import msgspec

from protocol.errors import BadInput
from relaymarket.launch.process import GuardedProcess, Process, stop

GRACE = 5.0  # The seconds between asking a process to end and killing it.


class Launch(msgspec.Struct, frozen=True):
    """What is started for one node. No shell reads these words."""

    command: list[str]
    beside: list[list[str]]
    variables: dict[str, str]
    folder: str  # The working folder.


class RunningNode:
    """Starts the commands beside the node, and then the node's own if there is one. Raises BadInput if one cannot run.

    The node's standard output goes to `output`, and everything else to `log`.
    """

    def __init__(self, launch: Launch, output: IO[Any], log: IO[Any]) -> None:
        self._launch, self._log = launch, log
        self.node: Process | None = None
        self._beside: list[Process] = []
        try:
            for words in launch.beside:
                self._beside.append(self._start(words, log))
            if launch.command:
                self.node = self._start(launch.command, output)
        except BaseException:
            self.close()
            raise

    def poll(self) -> int | None:
        """The node's exit status, minus the signal if one ended it, or None while it runs."""
        return self.node.poll() if self.node else None

    def failed_beside(self) -> list[Process]:
        """The commands beside the node that have ended with a status other than 0."""
        return [process for process in self._beside if process.poll()]

    def start_again(self, failed: Process) -> None:
        failed.close()
        self._beside[self._beside.index(failed)] = self._start(failed.words, self._log)

    def close(self) -> None:
        """Stops the node first, since it may need what runs beside it to finish its round."""
        for processes in [self.node] if self.node else [], self._beside:
            stop(processes, GRACE)
            for process in processes:
                process.close()

    def _start(self, words: list[str], output: IO[Any]) -> Process:
        # The account's own RELAYMARKET_ variables would stand in for the settings that the run leaves out.
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("RELAYMARKET_")}
        environment = {"PYTHONUNBUFFERED": "1", **inherited, **self._launch.variables}
        try:
            return GuardedProcess(
                words, cwd=self._launch.folder, env=environment, stdin=DEVNULL, stdout=output, stderr=self._log
            )
        except OSError as error:
            raise BadInput(
                f"cannot run {words[0]!r}: {error.strerror}. Name a program on the PATH, "
                "or an executable file of `files` as ./NAME. Each word of a command stands in its own quotes."
            ) from None
