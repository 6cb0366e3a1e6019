"""Runs a study's chunks on a Dask scheduler."""

import logging
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from typing import Any

from protocol.errors import BadInput, Unreachable
from relaymarket import __version__
from relaymarket.study.sweep import Runner
from relaymarket.study.trials import Chunk, Moments, run_chunk

log = logging.getLogger("relaymarket.study")

CONNECT_SECONDS = 10
AHEAD = 4  # chunks in flight for each worker thread: enough to keep it busy, and few enough to keep memory flat
NOTICE_SECONDS = 5


@contextmanager
def on_scheduler(address: str) -> Iterator[Runner]:
    """A runner on the scheduler's workers. Dask runs a lost worker's chunks again elsewhere."""
    try:
        import distributed
    except ImportError:
        raise BadInput("--scheduler needs Dask. In relaymarket's folder, run: pip install '.[cluster]'") from None
    dask: Any = distributed  # its functions have no types
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # it logs tracebacks of what we report below
    try:
        dask.comm.get_address_host_port(address)  # a Client that fails on its address can deadlock when it is collected
        client = dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise BadInput(f"--scheduler {address}: {error}. Give an address such as tcp://127.0.0.1:8786.") from None
    except OSError:
        raise Unreachable(
            f"no Dask scheduler answered at {address} within {CONNECT_SECONDS} s. "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from None
    try:
        yield partial(_run, client)
    except dask.KilledWorker:
        raise Unreachable(f"a chunk ended every worker of {address} that tried it. See the workers' logs.") from None
    finally:
        client.close(timeout=CONNECT_SECONDS)


def _run(client: Any, chunks: Iterable[Chunk]) -> Iterator[Moments]:
    running: deque[Any] = deque()
    threads, address = 0, client.scheduler.address
    try:
        for chunk in chunks:
            running.append(client.submit(_task(chunk), pure=False))
            if len(running) >= AHEAD * threads:
                threads = max(sum(client.nthreads().values()), 1)  # workers come and go
            while len(running) >= AHEAD * threads:
                yield _result(client, running.popleft())
        while running:
            yield _result(client, running.popleft())
    except Exception as error:
        if isinstance(error, CancelledError | OSError) or client.status != "running":
            raise Unreachable(f"lost the Dask scheduler at {address}. Start it again, and repeat the study.") from None
        if isinstance(error, ImportError):
            raise BadInput(
                f"a Dask worker of {address} cannot run a study: {error}. "
                f"Install relaymarket {__version__} for every worker."
            ) from None
        raise


def _result(client: Any, future: Any) -> Moments:
    from distributed import TimeoutError

    told = False
    while True:
        try:
            moments: Moments = future.result(timeout=NOTICE_SECONDS)
            return moments
        except TimeoutError:
            if not told and not client.nthreads():
                log.warning("Waiting for a worker. Start one with `dask worker %s`.", client.scheduler.address)
                told = True


def _task(chunk: Chunk) -> Callable[[], Moments]:
    """Dask sends an inner function by value, so only workers need relaymarket.

    One that lacks it then fails the task, and we hear of it. A task that it cannot unpickle would never end.
    """
    ours, work = __version__, pickle.dumps(partial(run_chunk, chunk))

    def study_chunk() -> Any:  # an annotation travels too
        from relaymarket import __version__ as theirs

        if theirs != ours:
            raise ImportError(f"it has relaymarket {theirs}")
        return pickle.loads(work)()

    return study_chunk
