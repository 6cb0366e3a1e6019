"""Runs a study's tasks on this machine's cores."""

import logging
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import closing, contextmanager
from functools import cache, lru_cache, partial
from typing import Any

from protocol.errors import BadInput
from relaymarket.launch.pool import CannotLoad, Pool, WorkerEnded, read_ahead, usable_cores
from relaymarket.study.tasks import CannotTravel, Runner, Task, pack, run_here

log = logging.getLogger("relaymarket.study")

AHEAD = 4  # tasks under way for each worker, so that one long task does not leave the others idle


@contextmanager
def on_cores(jobs: int | None) -> Iterator[Runner]:
    """A runner on up to `jobs` processes, by default one for each core. One job runs in this process."""
    jobs = jobs or usable_cores()
    if jobs == 1:
        yield run_here
        return
    with closing(Pool(jobs)) as pool:
        yield partial(_run, pool)


def _run(pool: Pool, tasks: Iterable[Task]) -> Iterator[Any]:
    @cache
    def warn_once(why: str) -> None:
        log.warning("Using one core, because %s", why)

    @lru_cache(maxsize=1)
    def packed(work: Any) -> bytes | None:
        try:
            return pack(work)
        except CannotTravel as error:
            warn_once(str(error))
            return None

    def begin(task: Task) -> tuple[Task, Future[Any] | None]:
        work = packed(task.work)
        return task, pool.submit(work, task.argument) if work else None

    try:
        for task, future in read_ahead(map(begin, tasks), AHEAD * pool.size):
            if future and isinstance(cause := future.exception(), CannotLoad):
                warn_once(str(CannotTravel.because(cause)))
                future = None
            yield future.result() if future else task.work(task.argument)
    except WorkerEnded as error:
        raise BadInput(f"{error}. A rule may have ended it, or memory ran out. Try --jobs 1.") from None
