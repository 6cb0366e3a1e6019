"""Runs a study's chunks on a Dask scheduler."""

import asyncio
import logging
import pickle
import ssl
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

from protocol.errors import BadInput, Unreachable
from relaymarket import __version__
from relaymarket.study.tasks import Runner, Task, pack

log = logging.getLogger("relaymarket.study")

CONNECT_SECONDS = 10
AHEAD = 4  # chunks in flight for each worker thread: enough to keep it busy, and few enough to keep memory flat
NOTICE_SECONDS = 5
TLS_VARIABLE = "DASK_DISTRIBUTED__COMM__TLS__"


@contextmanager
def on_scheduler(address: str) -> Iterator[Runner]:
    """A runner on the scheduler's workers. Dask runs a lost worker's chunks again elsewhere."""
    try:
        import distributed
    except ImportError:
        raise BadInput("--scheduler needs Dask. In relaymarket's folder, run: pip install '.[cluster]'") from None
    dask: Any = distributed  # Its functions have no types.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # It logs tracebacks of what we report below.
    warnings.filterwarnings("ignore", category=dask.versions.VersionMismatchWarning)
    try:
        # A Client that fails on its address or its TLS settings can deadlock when it is collected, so both come first.
        dask.comm.get_address_host_port(address)
        _check_tls(dask, address)
        _check_scheduler(dask, address)
        client = dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except BadInput:
        raise
    except ValueError as error:
        raise BadInput(f"--scheduler {address}: {error}. Give an address such as tcp://127.0.0.1:8786.") from None
    except OSError as error:
        if isinstance(error.__cause__, ssl.SSLError):
            raise Unreachable(
                f"TLS with the Dask scheduler at {address} failed: {error.__cause__}. "
                "Check that it uses TLS, and that one authority signed its certificate and yours."
            ) from None
        raise Unreachable(
            f"no Dask scheduler answered at {address} within {CONNECT_SECONDS} s. "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from None
    try:
        _check_workers(client)
        yield partial(_run, client)
    except dask.KilledWorker:
        _check_workers(client)
        raise Unreachable(f"a chunk ended every worker of {address} that tried it. See the workers' logs.") from None
    finally:
        client.close(timeout=CONNECT_SECONDS)


def _check_scheduler(dask: Any, address: str) -> None:
    """A Client cannot even connect to a scheduler of some other versions, so this asks without one."""

    async def ask() -> Any:
        security = dask.Security().get_connection_args("client")
        async with dask.core.rpc(address, connection_args=security, timeout=CONNECT_SECONDS) as scheduler:
            return await scheduler.versions()

    with ThreadPoolExecutor(1) as thread:  # In a notebook, this thread already runs an event loop.
        _compare_versions(address, "its scheduler", thread.submit(asyncio.run, ask()).result())


def _check_workers(client: Any) -> None:
    for name, versions in client.get_versions()["workers"].items():
        _compare_versions(client.scheduler.address, f"the worker {name}", versions)


def _compare_versions(address: str, who: str, theirs: Any) -> None:
    """Dask sends code as it is compiled, and its messages change from release to release."""
    from distributed.versions import get_versions

    def described(versions: Any) -> str:
        major, minor, *_ = versions["packages"]["python"].split(".")
        return f"Python {major}.{minor} and Dask {versions['packages']['distributed']}"

    if described(theirs) != (ours := described(get_versions())):
        raise BadInput(
            f"--scheduler {address}: {who} has {described(theirs)}, but this study runs on {ours}. "
            "Install the same versions of both here, on the scheduler and on every worker."
        )


def _check_tls(dask: Any, address: str) -> None:
    if not address.startswith(("tls://", "wss://")):
        if dask.Security().require_encryption:
            raise BadInput(f"--scheduler {address}: Dask's settings require encryption. Give an address with tls://.")
        return
    security = dask.Security(require_encryption=True)
    files = {"CA_FILE": security.tls_ca_file, "CLIENT__CERT": security.tls_client_cert}
    if missing := [TLS_VARIABLE + name for name, file in files.items() if not file]:
        raise BadInput(
            f"--scheduler {address} needs Dask's TLS settings. Set {' and '.join(missing)}, each to a PEM file, "
            f"and {TLS_VARIABLE}CLIENT__KEY if your key has a file of its own."
        )
    try:
        security.get_connection_args("client")
    except OSError as error:
        named = ", ".join(filter(None, [*files.values(), security.tls_client_key]))
        raise BadInput(f"--scheduler {address}: Dask cannot use its TLS files ({named}): {error}.") from None


def _run(client: Any, tasks: Iterable[Task]) -> Iterator[Any]:
    packed = lru_cache(maxsize=1)(pack)
    running: deque[Any] = deque()
    threads, address = 0, client.scheduler.address
    try:
        for work, argument in tasks:
            running.append(client.submit(_task(packed(work), pickle.dumps(argument)), pure=False))
            if len(running) >= AHEAD * threads:
                threads = max(sum(client.nthreads().values()), 1)  # workers come and go
            while len(running) >= AHEAD * threads:
                yield _result(client, running.popleft())
        while running:
            yield _result(client, running.popleft())
    except Exception as error:
        if isinstance(error, CancelledError | OSError) or client.status != "running":
            raise Unreachable(f"lost the Dask scheduler at {address}. Start it again, and repeat the study.") from None
        _check_workers(client)  # A worker may have joined since the start.
        if isinstance(error, ImportError):
            raise BadInput(
                f"a Dask worker of {address} cannot run a study: {error}. "
                f"Install relaymarket {__version__}, and whatever your rules import, for every worker."
            ) from None
        raise


def _result(client: Any, future: Any) -> Any:
    from distributed import TimeoutError

    told = False
    while True:
        try:
            result = pickle.loads(future.result(timeout=NOTICE_SECONDS))
            if isinstance(result, BadInput):
                raise result
            return result
        except TimeoutError:
            _check_workers(client)
            if not told and not client.nthreads():
                log.warning("Waiting for a worker. Start one with `dask worker %s`.", client.scheduler.address)
                told = True


def _task(work: bytes, argument: bytes) -> Callable[[], bytes]:
    """Dask sends an inner function by value, so only workers need relaymarket.

    One that lacks it then fails the task, and we hear of it. A task that it cannot unpickle would never end.
    """
    ours = __version__

    def study_chunk() -> bytes:
        from protocol.errors import BadInput
        from relaymarket import __version__ as theirs

        if theirs != ours:
            raise ImportError(f"it has relaymarket {theirs}")
        try:
            function = pickle.loads(work)
        except AttributeError as error:  # The rule refers to something that only its notebook or script has.
            from relaymarket.study.tasks import CannotTravel

            return pickle.dumps(CannotTravel.because(error))
        try:
            return pickle.dumps(function(pickle.loads(argument)))
        except BadInput as error:
            # This leaves behind its cause, which may be of a class that only the rule knows.
            return pickle.dumps(error)

    return study_chunk
