"""Starts a demo's processes, watches them, and sees that none outlives it."""

import os
import select
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

import msgspec

from protocol.errors import BadInput, Unreachable
from protocol.program.exit import BAD_INPUT, CHECK_FAILED
from relaymarket.demo.plan import RelayPlan, UsersPlan

GRACE = 2.0  # seconds, for each step from asking a child to end to killing it
# Like -m, but the working folder, which may hold a user's own `protocol.py`, is not searched.
_START = "import runpy, sys; sys.path[:] = filter(None, sys.path); runpy.run_module(sys.argv[1], run_name='__main__')"


class Child(NamedTuple):
    label: str
    process: subprocess.Popen[bytes]
    log: Path


class Children:
    def __init__(self) -> None:
        self._children: list[Child] = []

    def start(self, label: str, plan: RelayPlan | UsersPlan, log: Path) -> Child:
        with log.open("wb") as errors:
            process = subprocess.Popen(
                [sys.executable, "-c", _START, "relaymarket.demo.child", label],  # the label is for `ps`
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE if isinstance(plan, RelayPlan) else subprocess.DEVNULL,
                stderr=errors,
            )
        self._children.append(child := Child(label, process, log))
        assert process.stdin
        with suppress(BrokenPipeError):  # it has died already, which `check` will say
            process.stdin.write(msgspec.json.encode(plan) + b"\n")
            process.stdin.flush()
        return child

    def rows_from(self, child: Child) -> Iterator[Any]:
        """The JSON Lines that a child prints. Raises as soon as any child fails."""
        assert child.process.stdout
        pipe, pending, check_at = child.process.stdout.fileno(), b"", 0.0
        while True:
            if select.select([pipe], [], [], 0.2)[0]:
                if not (data := os.read(pipe, 1 << 20)):
                    return
                *lines, pending = (pending + data).split(b"\n")
                yield from map(msgspec.json.decode, lines)
            if monotonic() > check_at:
                check_at = monotonic() + 0.2
                self._check()

    def finish(self) -> bool:
        """Give the children a moment to end by themselves. True if none of them saw a check fail."""
        self._wait()
        self._check()
        return not any(child.process.returncode for child in self._children)

    def _check(self) -> None:
        for label, process, log in self._children:
            if (status := process.poll()) not in (None, 0, CHECK_FAILED):
                said = "".join(log.read_text(errors="replace").partition("error: ")[2:]).strip()
                how = f"was killed by signal {-status}" if status and status < 0 else f"exited with status {status}"
                raise (BadInput if status == BAD_INPUT else Unreachable)(f"{label} {how}, so the demo stops. {said}")

    def _wait(self) -> None:
        until = monotonic() + GRACE + len(self._children) / 20
        for child in self._children:
            with suppress(subprocess.TimeoutExpired):
                child.process.wait(until - monotonic())

    def close(self) -> None:
        try:
            for child in self._children:
                child.process.send_signal(signal.SIGTERM)
            self._wait()
        finally:
            for child in self._children:
                child.process.kill()
            for child in self._children:
                with suppress(BrokenPipeError), child.process:
                    pass  # closes its pipes and waits for it
