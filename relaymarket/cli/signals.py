"""Turns Ctrl-C and SIGTERM into a flag, so that a loop can stop at a safe point.

A KeyboardInterrupt could strike between a commit and its SETTLE, and pyzmq swallows one that strikes in a destructor.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from protocol.posix import require_posix
from protocol.transport.stop import Stop

STUCK_AFTER = 2.0  # Seconds. A loop that has not looked at the flag for this long is interrupted after all.


class _SignalFlag:
    def __init__(self, other: Stop | None) -> None:
        self.received: int | None = None
        self.old_handlers: dict[int, Any] = {}
        self._other = other

    def is_set(self) -> bool:
        if self.received:
            signal.setitimer(signal.ITIMER_REAL, STUCK_AFTER)
            return True
        return bool(self._other and self._other.is_set())

    def handle(self, number: int, _frame: object) -> None:
        if self.received:
            raise KeyboardInterrupt
        self.received = number  # This comes first, since a second signal may interrupt this very handler.
        self.old_handlers[signal.SIGALRM] = signal.signal(signal.SIGALRM, self.handle)
        signal.setitimer(signal.ITIMER_REAL, STUCK_AFTER)


@contextmanager
def stop_on_signals(stop: Stop | None = None) -> Iterator[Stop]:
    """Gives a flag that is set by the first signal, or by `stop`. A second signal interrupts at once.

    When the block ends, the signal has its usual effect: Ctrl-C raises KeyboardInterrupt. A signal that the program
    handles itself is left to it, and so is every signal outside the main thread.
    """
    require_posix()
    flag = _SignalFlag(stop)
    if threading.current_thread() is threading.main_thread():
        for number in signal.SIGINT, signal.SIGTERM:
            if signal.getsignal(number) in (signal.default_int_handler, signal.SIG_DFL):
                flag.old_handlers[number] = signal.signal(number, flag.handle)
    try:
        yield flag
    finally:
        if flag.received:
            signal.setitimer(signal.ITIMER_REAL, 0)
        for handled, handler in list(flag.old_handlers.items()):
            signal.signal(handled, handler or signal.SIG_DFL)
    if flag.received:
        signal.raise_signal(flag.received)
