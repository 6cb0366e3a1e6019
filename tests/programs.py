"""Starts our programs as real processes, and reads what they print."""

import json
import os
import re
import socket
import subprocess
import sys
from contextlib import suppress
from itertools import count
from pathlib import Path
from threading import Condition, Thread

import psutil

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
RELAYMARKET = [sys.executable, "-m", "relaymarket"]
PATIENCE = 90  # seconds for something that should happen; only a failing test waits that long

_ports = count(os.getpid() * 97)


def rows(text):
    return [json.loads(line) for line in text.splitlines()]


def free_address():
    """Below the ports that the kernel hands out, so that it stays free while a relay is down."""
    while True:
        port = 20_000 + next(_ports) % 10_000
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return f"tcp://127.0.0.1:{port}"


class Program(subprocess.Popen):
    """A running program, whose output can be waited for."""

    def __init__(self, command, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.PIPE}
        super().__init__(list(map(str, command)), text=True, **pipes, **options)
        self.rows, self.log = [], []
        self._changed, self._open = Condition(), 2
        self._readers = [
            Thread(target=self._read, args=(self.stdout, self.rows, json.loads), daemon=True),
            Thread(target=self._read, args=(self.stderr, self.log, str), daemon=True),
        ]
        for reader in self._readers:
            reader.start()

    def _read(self, pipe, into, parse):
        try:
            for line in pipe:
                if line.endswith("\n"):
                    with self._changed:
                        into.append(parse(line))
                        self._changed.notify_all()
        finally:
            with self._changed:
                self._open -= 1
                self._changed.notify_all()

    def _until(self, find):
        with self._changed:
            self._changed.wait_for(lambda: find() or not self._open, PATIENCE)
            found = find()
            assert found, f"{self.args} printed {self.rows[-2:]} and logged {''.join(self.log[-20:])}"
            return found

    def row(self, fits=lambda row: True, since=0):
        """The first row that fits, of those from number `since` on."""
        return self._until(lambda: next(filter(fits, self.rows[since:]), None))

    def next_row(self, fits=lambda row: True):
        return self.row(fits, len(self.rows))

    def logged(self, pattern):
        return self._until(lambda: re.search(pattern, "".join(self.log)))

    @property
    def address(self):
        return self.logged(r"listening on (\S+),")[1]

    def status(self):
        status = self.wait(PATIENCE)
        for reader in self._readers:
            reader.join(PATIENCE)
        assert "Traceback" not in "".join(self.log), "".join(self.log)
        return status


def has_ended(process):
    """Waits for a `psutil.Process` that is no child of ours. One that nobody has reaped has ended too."""
    with suppress(psutil.TimeoutExpired):
        process.wait(PATIENCE)
    return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE


def verdicts(row):
    return {user["name"]: user["verdict"] for user in row["users"]}


def accepted_by(*names):
    """A test for a round in which just these users took part, and all accepted."""
    return lambda row: verdicts(row) == dict.fromkeys(names, "accepted")
