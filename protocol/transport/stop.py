"""What ends a loop around sockets: anything that can be set, such as a `threading.Event`."""

import signal
from typing import Protocol


class Stop(Protocol):
    def is_set(self) -> bool: ...


def block_signals() -> None:
    """For a helping thread. A signal that came to it would not wake the main thread, if that sleeps in a rule."""
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
