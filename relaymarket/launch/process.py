"""Starts, watches and ends a process, together with whatever it starts.

This module imports on any system. Where there are no process groups, `Process.kill` ends the one process.
"""

import os
import signal
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE
from time import monotonic
from typing import IO, Any

# The guard waits on a pipe that only we hold, so it kills the process group even if we are killed outright.
_GUARD = ["/bin/sh", "-c", 'read group || exit; read _; kill -s KILL -- "-$group"']
_DEFAULTS: dict[str, Any] = {
    "stdin": PIPE,
    "stdout": PIPE,
    "start_new_session": True,
    "creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # This is Windows' form of a session.
}


class Process(subprocess.Popen[bytes]):
    """A command in a session of its own, so that Ctrl-C reaches only us, and we end it in good order.

    The options are Popen's. By default its input and output are pipes. The input ends when we die, even by SIGKILL,
    and a program of ours then leaves. For any other program there is `GuardedProcess`.
    """

    stdin: IO[bytes]
    stdout: IO[bytes]

    def __init__(self, words: Sequence[str | Path], **options: Any) -> None:
        super().__init__(words, **_DEFAULTS | options)
        self.words = [str(word) for word in words]

    def send(self, data: bytes) -> None:
        """Writes to its input. If it has ended, its output and its status say so."""
        with suppress(OSError):
            self.stdin.write(data)
            self.stdin.flush()

    def ends_within(self, seconds: float) -> bool:
        with suppress(subprocess.TimeoutExpired):
            self.wait(seconds)
        return self.returncode is not None

    def ask_to_end(self) -> None:
        self._signal(signal.SIGTERM)
        self._signal(signal.SIGCONT)  # A stopped process could not act on the request.

    def kill(self) -> None:
        """Ends it at once, with whatever it started. Any thread may call this."""
        if hasattr(os, "killpg"):
            self._signal(signal.SIGKILL)
        self.kill_alone()

    def kill_alone(self) -> None:
        """Ends it at once, and spares what it started."""
        super().kill()

    def close(self) -> None:
        """Kills whatever is left of it, collects its status, and closes its pipes."""
        self.kill()
        self.wait()
        self.close_pipes()

    def close_pipes(self) -> None:
        for pipe in filter(None, [self.stdin, self.stdout, self.stderr]):
            with suppress(OSError):
                pipe.close()

    def _signal(self, number: int) -> None:
        # Once it has ended and its group is empty, the system may give its id to a stranger.
        if self.returncode is not None and _session_of(self.pid) is not None:
            return
        for group in self._groups():
            with suppress(OSError):
                os.killpg(group, number)

    def _groups(self) -> set[int]:
        return {self.pid}


class GuardedProcess(Process):
    """Another's program, which may neither notice that we have died nor keep its children in its process group."""

    def __init__(self, words: Sequence[str | Path], **options: Any) -> None:
        self._guard = Process(_GUARD, stdout=DEVNULL, stderr=DEVNULL)
        try:
            super().__init__(words, **options)
        except BaseException:
            self._guard.close()
            raise
        self._guard.send(b"%d\n" % self.pid)

    def close(self) -> None:
        super().close()
        self._guard.close()

    def _groups(self) -> set[int]:
        """Its own group, and on Linux the others of its session."""
        groups = {self.pid}
        for entry in Path("/proc").glob("[0-9]*"):
            if _session_of(int(entry.name)) == self.pid:
                with suppress(OSError):
                    groups.add(os.getpgid(int(entry.name)))
        return groups


def _session_of(pid: int) -> int | None:
    try:
        return os.getsid(pid)
    except OSError:
        return None


def stop(processes: Sequence[Process], grace: float) -> None:
    """Asks the processes to end, and kills whatever is left of them after `grace` seconds."""
    for process in processes:
        process.ask_to_end()
    give_up = monotonic() + grace
    for process in processes:
        process.ends_within(max(0.0, give_up - monotonic()))
        process.kill()


def end_of_log(log: IO[bytes], size: int = 8192) -> str:
    """The last `size` bytes that a process wrote to this file."""
    log.seek(max(0, log.seek(0, os.SEEK_END) - size))
    return log.read().decode(errors="replace").strip()


def take_pipes(printed_to: int) -> tuple[IO[bytes], IO[bytes]]:
    """For a program of ours that was started as a `Process`: its input and its output, for it alone.

    A researcher's rule then cannot garble them. It reads an empty input, and prints to the descriptor `printed_to`.
    """
    incoming = os.fdopen(os.dup(0), "rb")
    # The parent takes the end of the output for the end of this process, so it is never closed.
    outgoing = os.fdopen(os.dup(1), "wb", closefd=False)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(printed_to, 1)
    return incoming, outgoing
