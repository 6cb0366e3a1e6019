"""Names a researcher's rule, and the line that it is at, once a call has outlasted the deadline.

The rule holds up the thread that would otherwise say so. Another thread looks at its stack, which costs a call nothing.
"""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Thread, get_ident
from time import monotonic
from traceback import walk_stack
from types import FrameType

from protocol.transport.stop import block_signals
from relaymarket.rules.rule import Rule

log = logging.getLogger("relaymarket.rules")

# A testbed finds these words in a node's log.
OVERDUE, RETURNED = "is still running, past the deadline", "has returned at last"
_LOOK_EVERY = 0.25  # seconds


@contextmanager
def naming_overdue_rules(deadline: Callable[[], float], tell: Callable[[str], object] | None = None) -> Iterator[None]:
    """Watches the calling thread. What is logged also goes to `tell`."""
    ended = Event()

    def say(text: str) -> None:
        log.warning("%s", text)
        if tell:
            tell(text)

    Thread(target=_watch, args=(get_ident(), deadline, say, ended), daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def _watch(thread: int, deadline: Callable[[], float], say: Callable[[str], None], ended: Event) -> None:
    block_signals()
    watched: FrameType | None = None
    overdue: Rule | None = None
    since = 0.0
    while not ended.wait(_LOOK_EVERY):
        innermost = sys._current_frames().get(thread)
        stack = list(walk_stack(innermost)) if innermost else []
        call = next((frame for frame, _ in reversed(stack) if frame.f_code is Rule.run.__code__), None)
        if call is not watched:
            if overdue:
                say(f"{overdue} {RETURNED}, after {monotonic() - since:.0f} s")
            watched, overdue, since = call, None, monotonic()
        elif call and not overdue and monotonic() - since > deadline():
            rule: Rule = call.f_locals["self"]
            problem = f"{OVERDUE} of {deadline():g} s. Mend it, or give the relay a longer --deadline."
            say(str(rule.error(problem, stack)))
            overdue = rule
