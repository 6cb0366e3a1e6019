"""What the relay's radio needs of an amplifier, and the one that runs in the relay's own process."""

from collections.abc import Sequence
from typing import Protocol

import zmq

from relaymarket.radio.baseband import Samples, scaled_to


class Amplifier(Protocol):
    @property
    def sockets(self) -> Sequence[zmq.Socket[bytes]]: ...

    @property
    def trouble(self) -> str | None:
        """Why it cannot amplify now."""

    def put(self, heard: Samples, power: float) -> None:
        """Scale this frame to this mean power."""

    def take(self) -> list[Samples | None]:
        """The frames that are done, in the order in which they were put. None stands for one that was lost."""

    def close(self) -> None: ...


class NumpyAmplifier:
    sockets = ()
    trouble = None

    def __init__(self) -> None:
        self._done: list[Samples | None] = []

    def put(self, heard: Samples, power: float) -> None:
        self._done.append(scaled_to(heard, power))

    def take(self) -> list[Samples | None]:
        done, self._done = self._done, []
        return done

    def close(self) -> None:
        pass
