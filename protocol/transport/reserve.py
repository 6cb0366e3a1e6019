"""Descriptors in reserve, so that a relay at its limit of open files can still import a module or read a key.

ZeroMQ's thread accepts connections until no descriptor is left, would take any that was set free, and cannot be told to
pause. So while the reserve is in use, an idle socket stands in for each listening one, and newcomers wait in the queue.
"""

import os
import socket
import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress

from protocol.transport.socket_limits import can_open_a_file

RESERVED = 8


class Reserve:
    """It holds nothing outside Linux, where only epoll goes on watching a socket whose number has changed."""

    def __init__(self) -> None:
        self._spare: list[int] = []
        self._moved: dict[int, int] = {}  # For each listening socket, the number that it has meanwhile.
        self._idle: socket.socket | None = None
        if sys.platform == "linux":
            self._idle = socket.socket(socket.AF_UNIX)
            self._idle.setblocking(False)
            self._idle.bind(b"")
            self._idle.listen(0)
            self.refill()

    @property
    def is_in_use(self) -> bool:
        return bool(self._moved)

    def use_if_needed(self, ports: Collection[int]) -> None:
        """If no descriptor is left, stop accepting on these ports and set the reserve free."""
        if self._idle is None or not self._spare or can_open_a_file():
            return
        for listener in sockets_at(ports, range(os.sysconf("SC_OPEN_MAX")), only_listening=True):
            if self._spare:
                self._moved[listener] = os.dup2(listener, self._spare.pop(), inheritable=False)
                os.dup2(self._idle.fileno(), listener, inheritable=False)
        self._set_free()

    def refill(self) -> None:
        """Accept connections again, if there is room for the reserve and one more."""
        if self._idle is None or self._spare:
            return
        with suppress(OSError):
            while len(self._spare) + len(self._moved) < RESERVED:
                self._spare.append(os.dup(self._idle.fileno()))
        if can_open_a_file():
            self.put_listeners_back()
        else:
            self._set_free()

    def put_listeners_back(self) -> None:
        """This must come before ZeroMQ closes a listening socket."""
        while self._idle and self._moved:
            listener, moved = self._moved.popitem()
            os.dup2(moved, listener, inheritable=False)
            self._spare.append(os.dup2(self._idle.fileno(), moved, inheritable=False))

    def close(self) -> None:
        self.put_listeners_back()
        self._set_free()
        if self._idle:
            self._idle.close()

    def _set_free(self) -> None:
        while self._spare:
            os.close(self._spare.pop())


def sockets_at(ports: Collection[int], descriptors: Iterable[int], only_listening: bool = False) -> list[int]:
    """Those of the descriptors that are TCP sockets on one of these local ports."""
    found = []
    for descriptor in descriptors:
        with suppress(OSError), _borrowed(descriptor) as candidate:
            is_ours = candidate.family in (socket.AF_INET, socket.AF_INET6) and candidate.getsockname()[1] in ports
            if is_ours and (not only_listening or candidate.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)):
                found.append(descriptor)
    return found


@contextmanager
def _borrowed(descriptor: int) -> Iterator[socket.socket]:
    borrowed = socket.socket(fileno=descriptor)
    try:
        yield borrowed
    finally:
        borrowed.detach()
