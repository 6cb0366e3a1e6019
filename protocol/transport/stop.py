"""What ends a loop around sockets: anything that can be set, such as a `threading.Event`."""

from typing import Protocol


class Stop(Protocol):
    def is_set(self) -> bool: ...
