"""The file from which a demo's users read their channels, so that none of them has to load the scenario or NumPy.

It holds a, b and d as doubles: for each round, for each user in the scenario's order. A longer run starts it again.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from struct import Struct
from typing import TYPE_CHECKING

from user_node.channel import Channel

if TYPE_CHECKING:
    from relaymarket.scenario import Channels

_CHANNEL = Struct("3d")


def write_channels(path: Path, rounds: Iterable[Channels]) -> None:
    """The file is overwritten in place, since running users hold it open."""
    import numpy as np

    path.touch()
    with path.open("r+b") as file:
        for channels in rounds:
            file.write(np.column_stack(channels).tobytes())


class ChannelFile:
    def __init__(self, path: str, rounds: int, users: int) -> None:
        self._descriptor = os.open(path, os.O_RDONLY)
        self._rounds = rounds
        self._users = users

    def read(self, place: int, round: int) -> Channel:
        index = (round - 1) % self._rounds * self._users + place
        return Channel(*_CHANNEL.unpack(os.pread(self._descriptor, _CHANNEL.size, index * _CHANNEL.size)))

    def close(self) -> None:
        os.close(self._descriptor)
