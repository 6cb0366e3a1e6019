"""Starts a demo's processes, hears their news, and sees that none outlives the demo."""

import os
import selectors
import signal
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

import msgspec

from protocol.errors import BadInput, Unreachable
from relaymarket.cli.exit import BAD_INPUT
from relaymarket.demo.plan import News, OpenRound, Plan

GRACE = 2.0  # seconds that a child gets to end by itself, and again after it is asked to
LOG_TAIL = 8192  # bytes
# This is like `python -m`, but it does not search the working folder, which may hold a user's own `protocol.py`.
_START = (
    "import runpy, sys; sys.path[:] = filter(None, sys.path); "
    "runpy.run_module('relaymarket.demo.child', run_name='__main__')"
)
_decode = msgspec.json.Decoder(News).decode


@dataclass(eq=False)
class Child:
    label: str
    plan: Plan
    process: subprocess.Popen[bytes]
    log: Path
    unread: bytes = b""  # the start of a line of news

    @property
    def status(self) -> int | None:
        """None until the demo has heard the last of this child. Then the exit status, or minus the fatal signal."""
        return self.process.returncode

    def send(self, message: Plan | OpenRound) -> None:
        assert self.process.stdin
        with suppress(BrokenPipeError):  # It has died, which `Children.listen` will find.
            self.process.stdin.write(msgspec.json.encode(message) + b"\n")
            self.process.stdin.flush()

    def kill(self) -> None:
        """End it at once, with whatever it started."""
        if self.status is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)

    def failure(self) -> BadInput | Unreachable:
        """The error that ends the demo because this child has ended."""
        assert self.status is not None
        said = self.last_words()
        if self.status == BAD_INPUT and said:
            return BadInput(f"{self.label} stops the demo: {said}")
        how = f"was killed by signal {-self.status}" if self.status < 0 else f"exited with status {self.status}"
        return Unreachable(f"{self.label} {how}, so the demo stops. {said if self.status >= 0 else ''}".strip())

    def last_words(self) -> str:
        """The error in its log, or else the log's last lines, since another's program may word its errors otherwise."""
        with self.log.open("rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - LOG_TAIL))
            tail = log.read().decode(errors="replace").strip()
        _, found, error = f"\n{tail}".rpartition("\nerror: ")
        return error if found else "\n".join(["Its log ends:", *tail.splitlines()[-5:]]) if tail else ""


class Children:
    """Each child has a session of its own. So Ctrl-C reaches only the demo, which stops them in order."""

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._selector = selectors.DefaultSelector()
        # What a researcher's rule prints goes to the demo's standard error.
        self._terminal = os.dup(2)
        self.running: list[Child] = []

    def start(self, label: str, plan: Plan, log: Path) -> Child:
        with log.open("ab") as errors:
            process = subprocess.Popen(
                [
                    sys.executable,
                    "-u",
                    "-c",
                    _START,
                    label,
                    self._scratch,
                    str(self._terminal),
                ],  # `ps` shows the label.
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                pass_fds=[self._terminal],
                start_new_session=True,
            )
        child = Child(label, plan, process, log)
        self.running.append(child)
        assert process.stdout
        self._selector.register(process.stdout, selectors.EVENT_READ, child)
        child.send(plan)
        return child

    def listen(self, seconds: float) -> list[tuple[Child, News | None]]:
        """The news that comes within this time. A child's last is None, which says that it has ended."""
        heard: list[tuple[Child, News | None]] = []
        for key, _ in self._selector.select(seconds):
            child = key.data
            if data := os.read(key.fd, 1 << 20):
                *lines, child.unread = (child.unread + data).split(b"\n")
                heard += [(child, _decode(line)) for line in lines]
            else:
                self._bury(child)
                heard.append((child, None))
        return heard

    def stop(self, children: Iterable[Child]) -> None:
        """Ask these children to end, and kill those that take too long."""
        asked = [child for child in children if child.status is None]
        for child in asked:
            os.kill(child.process.pid, signal.SIGTERM)
            os.kill(child.process.pid, signal.SIGCONT)  # A stopped process could not act on it.
        until = monotonic() + self.grace
        while monotonic() < until and any(child.status is None for child in asked):
            self.listen(0.1)
        for child in asked:
            child.kill()

    @property
    def grace(self) -> float:
        return GRACE + len(self.running) / 20

    def close(self) -> None:
        for child in self.running:
            child.kill()
        for child in list(self.running):
            self._bury(child)
        self._selector.close()
        os.close(self._terminal)

    def _bury(self, child: Child) -> None:
        """A child's news ends only with its process. Whatever that leaves running is killed."""
        assert child.process.stdout
        self._selector.unregister(child.process.stdout)
        self.running.remove(child)
        child.kill()
        with suppress(BrokenPipeError), child.process:
            pass  # Leaving the block closes the pipes and collects the exit status.
