"""Tests, before anything is installed, whether the hosts can reach the port of the relay or of the air."""

import os
import socket
from contextlib import suppress
from threading import Thread

from relaymarket.testbed.agent.replies import show_progress

CALL_PATIENCE = 5.0  # This is in seconds, for each of the attempts.
CALL_ATTEMPTS = 3

_stand_ins: list["_StandIn"] = []


def _bind(interface: str, port: int) -> socket.socket:
    if ":" in interface:
        return socket.create_server((interface, port), family=socket.AF_INET6, dualstack_ipv6=interface == "::")
    return socket.create_server((interface, port))


class _StandIn(Thread):
    """Answers whoever says the word, by saying it backwards.

    Users that have outlived their relay connect too, and often. So every connection is served, each by itself.
    """

    def __init__(self, server: socket.socket, word: bytes) -> None:
        super().__init__(daemon=True)
        self._server, self._word = server, word
        self.is_wanted = True

    def run(self) -> None:
        with self._server:
            self._server.settimeout(0.05)
            while self.is_wanted:
                with suppress(OSError):
                    Thread(target=self._answer, args=[self._server.accept()[0]], daemon=True).start()

    def _answer(self, caller: socket.socket) -> None:
        with caller, suppress(OSError), caller.makefile("rb") as heard:
            caller.settimeout(CALL_PATIENCE)
            if heard.read(len(self._word)) == self._word:
                caller.sendall(self._word[::-1])


def listen(interface: str, port: int, word: str) -> str | None:
    """Stands in for a node until `stop_listening`. Returns the reason if the port cannot be had."""
    try:
        server = _bind(interface, port)
    except OSError as error:
        return os.strerror(error.errno) if error.errno else str(error)
    _stand_ins.append(_StandIn(server, word.encode()))
    _stand_ins[-1].start()
    return None


def stop_listening() -> None:
    while _stand_ins:
        stand_in = _stand_ins.pop()
        stand_in.is_wanted = False
        stand_in.join()


def free_port(interface: str, wanted: int) -> int:
    """The wanted port if it is free, and otherwise any that is."""
    try:
        spare = _bind(interface, wanted)
    except (OSError, OverflowError):
        spare = _bind(interface, 0)
    with spare:
        return int(spare.getsockname()[1])


def call(address: str, port: int, word: str) -> str | None:
    """Returns the reason if the call fails. Without a word, it is enough that something listens there."""
    for _ in range(CALL_ATTEMPTS):
        try:
            with socket.create_connection((address, port), CALL_PATIENCE) as line, line.makefile("rb") as heard:
                line.sendall(word.encode())
                return None if heard.read(len(word)) == word.encode()[::-1] else "something else answers there"
        except TimeoutError:
            show_progress()
        except OSError as error:
            return error.strerror or str(error)
    return "no answer"
