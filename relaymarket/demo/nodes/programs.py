"""Runs a lab's own programs from one of a demo's processes: in place of a node, or beside it."""

import os
import shlex
import signal
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from pathlib import Path
from threading import Event, Thread
from time import sleep

from protocol.errors import BadInput
from relaymarket.demo.messages import Failed, ProgramJob, Settled
from relaymarket.demo.nodes.pipes import DemoPipes
from relaymarket.launch.running_node import Launch, RunningNode
from relaymarket.results.rows import RoundRow

LOOK_EVERY = 0.05  # seconds


def running_beside(launch: Launch | None, demo: DemoPipes) -> AbstractContextManager[object]:
    return _running(launch, demo) if launch else nullcontext()


@contextmanager
def _running(launch: Launch, demo: DemoPipes, output: str = os.devnull) -> Iterator[RunningNode]:
    """The programs run until the block ends. The demo is told if one that runs beside the node fails."""
    ended = Event()

    def watch_those_beside() -> None:
        while not ended.wait(LOOK_EVERY):
            for failed in node.failed_beside():
                demo.tell(Failed(f"`{shlex.join(failed.words)}` ended with status {failed.returncode}"))
                return

    with Path(output).open("ab") as printed, closing(RunningNode(launch, output=printed, log=sys.stderr)) as node:
        Thread(target=watch_those_beside, daemon=True).start()
        try:
            yield node
        finally:
            ended.set()


def run_program(job: ProgramJob, demo: DemoPipes) -> int:
    """Run the program in place of our node, and end as it ends. For an external node there is nothing to run."""
    with _running(job.launch, demo, job.output) as node:
        told = 0
        while True:
            status = node.poll()
            if job.ledger:
                told = _tell_rounds(Path(job.ledger), told, demo)
            if status is not None or (not job.launch.command and told == job.rounds):
                break
            sleep(LOOK_EVERY)
    if status and status < 0:
        with suppress(OSError):  # SIGKILL has no handler to reset.
            signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    return status or 0


def _tell_rounds(ledger: Path, told: int, demo: DemoPipes) -> int:
    """Another's relay prints what it likes, so its rounds are known only if it keeps a ledger in our format."""
    from relay_node.ledger.reader import LedgerReader

    with suppress(BadInput), LedgerReader(ledger) as reader:
        for record in reader.rounds(after=told):
            demo.tell(Settled(RoundRow.of(record)))
            told = record.round
    return told
