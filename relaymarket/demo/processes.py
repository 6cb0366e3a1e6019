"""Starts a demo's processes, hears their news, and sees that none outlives the demo."""

import os
import selectors
import sys
from collections.abc import Iterable
from pathlib import Path
from time import monotonic

import msgspec

from protocol.errors import BadInput, Unreachable
from relaymarket.cli.exit import BAD_INPUT
from relaymarket.demo.messages import Job, News, RoundOrder
from relaymarket.launch.process import Process, end_of_log

GRACE = 2.0  # seconds that a process gets to end by itself, and again after it is asked to
# This is like `python -m`, but it does not search the working folder, which may hold a user's own `protocol.py`.
_START = (
    "import runpy, sys; sys.path[:] = filter(None, sys.path); "
    "runpy.run_module('relaymarket.demo.nodes', run_name='__main__')"
)
_decode = msgspec.json.Decoder(News).decode


class NodeProcess(Process):
    """It does one job. Its standard error is the log, and what a researcher's rule prints goes to `terminal`."""

    def __init__(self, label: str, job: Job, log: Path, scratch: Path, terminal: int) -> None:
        words = [sys.executable, "-u", "-c", _START, label, str(scratch), str(terminal)]  # `ps` shows the label.
        with log.open("ab") as errors:
            super().__init__(words, stderr=errors, pass_fds=[terminal])
        self.label, self.job, self._log = label, job, log
        # It is None until the demo has heard the last news. Then it is the exit status, or minus the fatal signal.
        self.status: int | None = None
        self._unfinished_line = b""

    def tell(self, message: Job | RoundOrder) -> None:
        self.send(msgspec.json.encode(message) + b"\n")

    def read_news(self) -> list[News] | None:
        """The news that has arrived, or None at its end, which comes only with the end of the process."""
        if not (data := os.read(self.stdout.fileno(), 1 << 20)):
            return None
        *lines, self._unfinished_line = (self._unfinished_line + data).split(b"\n")
        return [_decode(line) for line in lines]

    def close(self) -> None:
        super().close()
        self.status = self.returncode

    def failure(self, so: str = "the demo stops") -> BadInput | Unreachable:
        """The error that ends the demo because this process has ended."""
        assert self.status is not None
        said = self.last_words()
        if self.status == BAD_INPUT and said:
            return BadInput(f"{self.label} stops the demo: {said}")
        if self.status < 0:
            return Unreachable(f"{self.label} was killed by signal {-self.status}, so {so}.")
        return Unreachable(f"{self.label} exited with status {self.status}, so {so}. {said}".strip())

    def last_words(self) -> str:
        """The error in its log, or else the log's last lines, since another's program may word its errors otherwise."""
        with self._log.open("rb") as log:
            tail = end_of_log(log)
        _, found, error = f"\n{tail}".rpartition("\nerror: ")
        if found:
            return error
        return "\n".join(["Its log ends:", *tail.splitlines()[-5:]]) if tail else ""


class NodeProcesses:
    """`scratch` holds the secret keys. If the demo is killed, its processes remove that folder."""

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._selector = selectors.DefaultSelector()
        self._terminal = os.dup(2)
        self.running: list[NodeProcess] = []

    def start(self, label: str, job: Job, log: Path) -> NodeProcess:
        process = NodeProcess(label, job, log, self._scratch, self._terminal)
        self.running.append(process)
        self._selector.register(process.stdout, selectors.EVENT_READ, process)
        process.tell(job)
        return process

    def listen(self, seconds: float) -> list[tuple[NodeProcess, News | None]]:
        """The news that comes within this time. A process's last is None, which says that it has ended."""
        heard: list[tuple[NodeProcess, News | None]] = []
        for key, _ in self._selector.select(seconds):
            process = key.data
            if (arrived := process.read_news()) is not None:
                heard += [(process, news) for news in arrived]
                continue
            self._selector.unregister(process.stdout)
            self.running.remove(process)
            process.close()
            heard.append((process, None))
        return heard

    def stop(self, processes: Iterable[NodeProcess]) -> None:
        """Asks these to end, and kills those that take too long. It listens on, since a full pipe would block them."""
        asked = [process for process in processes if process.status is None]
        for process in asked:
            process.ask_to_end()
        until = monotonic() + self.grace
        while monotonic() < until and any(process.status is None for process in asked):
            self.listen(0.1)
        for process in asked:
            process.kill()

    @property
    def grace(self) -> float:
        return GRACE + len(self.running) / 20

    def close(self) -> None:
        for process in self.running:
            process.close()
        self._selector.close()
        os.close(self._terminal)
