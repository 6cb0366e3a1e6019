"""`run_user`: a user inside a researcher's own program."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from threading import Event

from user_node.channel import Channel
from user_node.host import UserHost
from user_node.settlement import Settlement


def run_user(
    connect: str,
    name: str,
    channel: Channel | Callable[[int], Channel | None],
    *,
    patience: float = 60.0,
    receipts: str | PathLike[str] | None = None,
    keys: str | PathLike[str] | None = None,
    on_settlement: Callable[[Settlement], object] | None = None,
    stop: Event | None = None,
) -> int:
    """Be a user until the run ends or `stop` is set, and return how many grants or settlements were disputed.

    `channel` is fixed, or a function that is given each round's number and returns the channel, or None to sit out.
    `on_settlement` is called once for each round that this user took part in. Both run in the calling thread,
    so keep them well inside the relay's deadline. Raises BadInput, or Unreachable when `patience` seconds pass
    without a relay or the relay refuses us.
    """
    with UserHost(connect, patience, Path(keys) if keys else None) as host:
        measure = channel if callable(channel) else lambda _round: channel
        host.add(name, measure, Path(receipts) if receipts else None, on_settlement)
        return host.serve(stop)
