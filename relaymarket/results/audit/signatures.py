"""Verifies signatures on the other cores, while the audit goes on with its other checks.

Threads would not help, since they would wait for the interpreter's lock after every signature. The workers are plain
programs, since `multiprocessing` would run the caller's script again in each.
"""

import os
import pickle
import subprocess
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from itertools import cycle

from relaymarket.results.audit import signature_worker
from relaymarket.results.audit.checked_round import CheckedRound
from relaymarket.results.audit.signature_worker import Batch, forged

MOST_WORKERS = 3  # The other checks cannot keep more of them busy.


def with_signatures_verified(pages: Iterable[list[CheckedRound]]) -> Iterator[CheckedRound]:
    """The rounds in their order, each with a finding for the signatures that do not hold."""
    with ExitStack() as stack:
        workers = [stack.enter_context(closing(_Worker())) for _ in range(min(_cores(), MOST_WORKERS))]
        waiting: deque[tuple[list[CheckedRound], _Worker]] = deque()
        for number, (page, worker) in enumerate(zip(pages, cycle(workers))):
            finished = _finish(*waiting.popleft()) if len(waiting) == len(workers) else []
            batch = [(claim.data, claim.signature, claim.keys) for checked in page for claim in checked.signatures]
            # A short run is done before a worker could start.
            worker.begin(batch, elsewhere=number > 0 and len(workers) > 1)
            waiting.append((page, worker))
            yield from finished
        for page, worker in waiting:
            yield from _finish(page, worker)


def _finish(page: list[CheckedRound], worker: "_Worker") -> list[CheckedRound]:
    claims = [(checked, claim) for checked in page for claim in checked.signatures]
    accused = set()
    for place in worker.result():
        checked, claim = claims[place]
        # Under a wrong key all of a signer's signatures fail, and the first in a round says enough.
        if (signer := (claim.otherwise.round, claim.otherwise.user)) not in accused:
            accused.add(signer)
            checked.findings.append(claim.otherwise)
    return page


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Worker:
    """Verifies one batch at a time. Where its process fails, the work is done in this one."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._batch: Batch = []
        self._sent = False

    def begin(self, batch: Batch, elsewhere: bool) -> None:
        self._batch, self._sent = batch, False
        if batch and elsewhere:
            with suppress(OSError):
                self._process = self._process or _start_worker()
                assert self._process.stdin
                pickle.dump(batch, self._process.stdin)
                self._process.stdin.flush()
                self._sent = True

    def result(self) -> list[int]:
        if self._sent:
            assert self._process and self._process.stdout
            with suppress(EOFError, pickle.UnpicklingError):
                return list(pickle.load(self._process.stdout))
        return forged(self._batch)

    def close(self) -> None:
        if self._process:
            with suppress(BrokenPipeError), self._process:
                self._process.kill()


def _start_worker() -> subprocess.Popen[bytes]:
    # It is run by its path, since `-m` would import from the current folder, which may be someone else's run.
    # In a session of its own it gets no Ctrl-C, so that only the audit answers that.
    return subprocess.Popen(
        [sys.executable, signature_worker.__file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    )
