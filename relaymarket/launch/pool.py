"""Calls functions on this machine's other cores.

A worker is a fresh Python that imports only what its work needs. With `multiprocessing` it would run the caller's
script again, which would then need a main guard, and with loky it would outlive a caller that is killed.
"""

import math
import os
import pickle
import sys
import traceback
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from threading import Thread
from typing import IO, Any

from protocol.errors import BadInput
from relaymarket.launch.process import Process, take_pipes

_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_ONE_THREAD = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_RESULT_FOLLOWS = b"relaymarket-result\n"  # It sets a result apart from whatever Python printed as it started.


class WorkerEnded(Exception):
    def __init__(self, status: int) -> None:
        super().__init__(f"a worker process ended with status {status}")


class CannotLoad(Exception):
    """A pickled function refers to something that only its own process has, such as a notebook's cached function."""


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if its Slurm job or its container has a quota."""
    cores = os.process_cpu_count() or 1
    with suppress(KeyError, ValueError):
        cores = min(cores, max(int(os.environ["SLURM_CPUS_PER_TASK"]), 1))
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_bytes().split())
        return min(cores, math.ceil(quota / period))
    return cores


def read_ahead[Item](items: Iterable[Item], count: int) -> Iterator[Item]:
    """The items in their order, each once `count` more are made. If making one submits work, the pool stays busy."""
    made: deque[Item] = deque()
    for item in items:
        made.append(item)
        if len(made) > count:
            yield made.popleft()
    yield from made


class Pool:
    """Up to `size` workers, which start as work comes. A thread waits for each, since Windows cannot poll a pipe."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._threads = ThreadPoolExecutor(size)
        self._workers: list[_Worker] = []
        self._idle: SimpleQueue[_Worker] = SimpleQueue()

    def submit(self, function: bytes, argument: object) -> Future[Any]:
        """Calls a pickled function. The future raises WorkerEnded if its worker dies, or CannotLoad."""
        if len(self._workers) < self.size:
            self._workers.append(_Worker())
            self._idle.put(self._workers[-1])
        return self._threads.submit(self._call, function, pickle.dumps(argument))

    def close(self) -> None:
        """Ends the workers at once, whatever they are doing."""
        for worker in self._workers:
            worker.kill()
        self._threads.shutdown(cancel_futures=True)
        for worker in self._workers:
            worker.close()

    def _call(self, function: bytes, argument: bytes) -> Any:
        worker = self._idle.get()
        try:
            return worker.call(function, argument)
        finally:
            self._idle.put(worker)


class _Worker(Process):
    def __init__(self) -> None:
        words = [sys.executable, "-u", "-c", _PROGRAM, *map(str, sys.path)]
        super().__init__(words, env=_ONE_THREAD | dict(os.environ))
        self._function = b""

    def call(self, function: bytes, argument: bytes) -> Any:
        # A function may hold a long trace, so it is not sent twice in a row.
        self.send(pickle.dumps((None if function is self._function else function, argument)))
        self._function = function
        try:
            next(line for line in self.stdout if line.endswith(_RESULT_FOLLOWS))
            result = pickle.load(self.stdout)
        except StopIteration, EOFError, pickle.UnpicklingError:
            raise WorkerEnded(self.wait()) from None
        if isinstance(result, Exception):
            raise result
        return result


def serve() -> None:
    """A worker's whole life."""
    incoming, outgoing = take_pipes(printed_to=2)
    calls: SimpleQueue[tuple[bytes | None, bytes]] = SimpleQueue()
    Thread(target=_read_calls, args=(incoming, calls), daemon=True).start()
    while True:
        pickled, argument = calls.get()
        if pickled:
            function = _loaded(pickled)
        try:
            result = function if isinstance(function, CannotLoad) else function(pickle.loads(argument))
        except (BadInput, OSError) as error:
            result = error
        except Exception:
            result = RuntimeError(traceback.format_exc())
        with suppress(OSError):  # The caller has died, and the other thread is about to find that out.
            outgoing.write(_RESULT_FOLLOWS + pickle.dumps(result))
            outgoing.flush()


def _loaded(function: bytes) -> Any:
    try:
        return pickle.loads(function)
    except Exception as error:
        return CannotLoad(str(error))


def _read_calls(incoming: IO[bytes], calls: SimpleQueue[Any]) -> None:
    """The input ends when the caller dies. The worker then leaves, even in the middle of a call."""
    try:
        while True:
            calls.put(pickle.load(incoming))
    finally:
        os._exit(0)
