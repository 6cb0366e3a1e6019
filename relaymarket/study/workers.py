"""Runs a study's tasks on this machine's cores."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import lru_cache, partial
from typing import Any

from protocol.errors import BadInput
from relaymarket.launch.pool import Pool, WorkerEnded, read_ahead, usable_cores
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
    packed = lru_cache(maxsize=1)(_pack_or_warn)

    def begin(task: Task) -> Callable[[], Any]:
        if work := packed(task.work):
            return pool.submit(work, task.argument).result
        return partial(task.work, task.argument)

    try:
        for finish in read_ahead(map(begin, tasks), AHEAD * pool.size):
            yield finish()
    except WorkerEnded as error:
        raise BadInput(f"{error}. A rule may have ended it, or memory ran out. Try --jobs 1.") from None


def _pack_or_warn(work: Any) -> bytes | None:
    try:
        return pack(work)
    except CannotTravel as error:
        log.warning("Using one core, because %s", error)
        return None
