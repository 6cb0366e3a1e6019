"""Runs tasks on this machine's cores.

A worker is a fresh Python that imports only what its tasks need. With `multiprocessing` it would run the caller's
script again, which would then need a main guard. Workers have a session of their own, so Ctrl-C reaches only the
caller, who ends them. If the caller is killed, they find their connection closed and leave.
"""

import logging
import math
import os
import pickle
import subprocess
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path
from typing import Any

from protocol.errors import BadInput
from relaymarket.study.tasks import CannotTravel, Runner, Task, pack, run_here

log = logging.getLogger("relaymarket.study")

_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(int(sys.argv[1]))"
_ONE_THREAD = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if its container has a quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        return min(cores, math.ceil(quota / period))
    return cores


@contextmanager
def on_cores(jobs: int | None) -> Iterator[Runner]:
    """A runner on up to `jobs` processes, by default one for each core. One job runs in this process."""
    jobs = jobs or usable_cores()
    if jobs == 1:
        yield run_here
        return
    with ExitStack() as stack:
        yield partial(_run, jobs, [], stack)


class _Worker:
    def __init__(self) -> None:
        self.connection, theirs = Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-u", "-c", _PROGRAM, str(theirs.fileno()), *map(str, sys.path)],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                env=_ONE_THREAD | dict(os.environ),
                start_new_session=True,
            )
        self._work: bytes | None = None

    def give(self, work: bytes, argument: Any) -> None:
        with suppress(ConnectionError):  # `result` tells of a worker that has ended.
            self.connection.send((None if work is self._work else work, argument))
        self._work = work

    def result(self) -> Any:
        """What the task returned, or the exception that it raised."""
        try:
            return self.connection.recv()
        except (EOFError, ConnectionError):
            raise BadInput(
                f"a worker process ended with status {self._process.wait()}. "
                "A rule may have ended it, or memory ran out. Try --jobs 1."
            ) from None

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()
        self.connection.close()


def _run(jobs: int, idle: list[_Worker], stack: ExitStack, tasks: Iterable[Task]) -> Iterator[Any]:
    """Workers start as they are needed, and stay in `idle` for the next call."""
    packed = lru_cache(maxsize=1)(_pack_or_warn)
    busy: dict[Any, tuple[_Worker, int]] = {}  # by connection, with the number of its task
    finished: dict[int, Any] = {}
    waiting, due = enumerate(tasks), 0
    while True:
        while len(busy) < jobs and due not in finished and (entry := next(waiting, None)):
            number, (work, argument) = entry
            if (sent := packed(work)) is None:
                finished[number] = work(argument)
                continue
            if not idle:
                idle.append(_Worker())
                stack.callback(idle[0].stop)
            worker = idle.pop()
            worker.give(sent, argument)
            busy[worker.connection] = worker, number
        if due in finished:
            result, due = finished.pop(due), due + 1
            if isinstance(result, Exception):
                raise result
            yield result
        elif busy:
            for connection in wait(list(busy)):
                worker, number = busy.pop(connection)
                finished[number] = worker.result()
                idle.append(worker)
        else:
            return


def _pack_or_warn(work: Any) -> bytes | None:
    try:
        return pack(work)
    except CannotTravel as error:
        log.warning("Using one core, because %s", error)
        return None


def serve(descriptor: int) -> None:
    """A worker's whole life."""
    connection = Connection(descriptor)
    with suppress(EOFError, ConnectionError):
        while True:
            packed, argument = connection.recv()
            try:
                if packed:
                    work = pickle.loads(packed)
                result = work(argument)
            except (BadInput, OSError) as error:
                result = error
            except Exception:
                result = RuntimeError(traceback.format_exc())
            connection.send(result)
