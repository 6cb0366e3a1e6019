"""Runs the plan's node with the given number, on its host, together with the commands beside it.

supervisord starts this, so no name or command passes through supervisord's configuration. The launcher holds a lock for
as long as it lives, and ends with the node's exit status.
"""

import fcntl
import json
import os
import shlex
import signal
import sys
from contextlib import closing, suppress
from pathlib import Path
from time import monotonic, strftime
from typing import BinaryIO

import msgspec

from protocol.errors import BadInput
from relaymarket.cli.exit import BAD_INPUT, CHECK_FAILED, INTERRUPTED, OUR_FAULT
from relaymarket.launch.running_node import Launch, RunningNode
from relaymarket.rules.overdue import OVERDUE, RETURNED
from relaymarket.testbed.agent.folder import LOCKS, NOTES, last_lines, read_notes, read_plan
from relaymarket.testbed.agent.processes import FAILED, FINISHED

SHORT_LIFE = 5.0  # This is in seconds.
SHORT_LIVES_ALLOWED = 10  # A node that dies this often in a row, each time within SHORT_LIFE, is given up.
LONGEST_PAUSE = 60.0  # The seconds before a failed command beside the node is started again double up to this.


class Launcher:
    def __init__(self, number: int, launch: Launch, output: BinaryIO, log: BinaryIO) -> None:
        self._number, self._launch, self._output, self._log = number, launch, output, log
        earlier = read_notes(number)
        self._short_lives = earlier.get("short_lives", 0)
        self._last_crash = earlier.get("last_crash")
        self._pid = os.getpid()
        self._failures = 0  # Of the commands beside the node.
        self._restart_at = 0.0
        self.is_wanted = True

    def run(self, crashes_with_1: bool) -> int:
        """Returns the exit status from which supervisord learns whether to start the node again."""
        began = monotonic()
        try:
            status = self._run_node()
        except BadInput as error:
            self._say(f"error: {error}")
            return BAD_INPUT
        if status is None:
            return INTERRUPTED
        is_crash = status not in (*FINISHED, *FAILED) or (status == CHECK_FAILED and crashes_with_1)
        short_lives = self._short_lives + 1 if is_crash and monotonic() - began < SHORT_LIFE else 0
        self._short_lives = short_lives % SHORT_LIVES_ALLOWED
        self._last_crash = self._describe_crash(status) if is_crash else None
        self._write_notes(trouble=None)
        if short_lives == SHORT_LIVES_ALLOWED:
            return BAD_INPUT
        return OUR_FAULT if is_crash else status

    def _describe_crash(self, status: int) -> str:
        """Once the node has started again, the end of its log no longer shows this."""
        if status < 0:
            return f"It was ended by signal {-status}."
        last_words = "".join(f" Its log ended: {line}" for line in last_lines(Path(self._log.name), 1))
        return f"It exited with status {status}.{last_words}"

    def _run_node(self) -> int | None:
        """Returns the node's exit status, or None if it was stopped."""
        Path(self._launch.folder).mkdir(parents=True, exist_ok=True)
        log_start = Path(self._log.name).stat().st_size
        with (
            closing(RunningNode(self._launch, self._output, self._log)) as running,
            Path(self._log.name).open("rb") as log,
        ):
            log.seek(log_start)
            assert running.node
            self._pid = running.node.pid
            self._write_notes(trouble=None)
            while self.is_wanted:
                if running.node.ends_within(0.2):
                    return running.poll()
                self._note_overdue_rules(log)
                if monotonic() >= self._restart_at:
                    self._restart_failed(running)
        return None

    def _note_overdue_rules(self, log: BinaryIO) -> None:
        """Reads on in the node's log, whose lines start with a date and a time."""
        for line in log:
            if OVERDUE.encode() in line:
                self._write_notes(line.decode(errors="replace").strip().split(" ", 2)[-1])
            elif RETURNED.encode() in line:
                self._write_notes(trouble=None)

    def _restart_failed(self, running: RunningNode) -> None:
        for failed in running.failed_beside():
            self._failures += 1
            self._restart_at = monotonic() + min(2.0 ** min(self._failures - 1, 10), LONGEST_PAUSE)
            trouble = f"`{shlex.join(failed.words)}` beside it ended with status {failed.returncode}"
            self._say(f"{trouble}, and is started again")
            self._write_notes(trouble)
            running.start_again(failed)

    def _write_notes(self, trouble: str | None) -> None:
        notes = {
            "launcher": os.getpid(),
            "pid": self._pid,
            "trouble": trouble,
            "short_lives": self._short_lives,
            "last_crash": self._last_crash,
        }
        with suppress(OSError):  # The disk may be full.
            (NOTES / str(self._number)).write_text(json.dumps(notes))

    def _say(self, text: str) -> None:
        with suppress(OSError):
            self._log.write(f"{strftime('%Y-%m-%d %H:%M:%S')} {text}\n".encode(errors="replace"))


def _main(number: int) -> int:
    node = read_plan()["nodes"][number]
    with (
        (LOCKS / str(number)).open("ab", buffering=0) as lock,
        Path(node["output"]).open("ab", buffering=0) as output,
        Path(node["log"]).open("ab", buffering=0) as log,
    ):
        fcntl.flock(lock, fcntl.LOCK_EX)
        lock.write(b"%d\n" % os.getpid())
        launcher = Launcher(number, msgspec.convert(node["launch"], Launch), output, log)
        signal.signal(signal.SIGTERM, lambda *_: setattr(launcher, "is_wanted", False))
        return launcher.run(node["crashes_with_1"])


if __name__ == "__main__":
    try:
        sys.exit(_main(int(sys.argv[1])))
    except OSError:  # The disk is too full even for the logs.
        sys.exit(BAD_INPUT)
