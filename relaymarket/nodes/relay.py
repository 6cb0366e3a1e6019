"""`run_relay`: a relay inside a researcher's own program."""

from collections.abc import Callable
from os import PathLike
from threading import Event

from relay_node.records import Round
from relay_node.server import RelayServer
from relay_node.settings import Settings


def run_relay(
    bind: str,
    power: float,
    *,
    price: str | float = "optimal",
    users: int = 1,
    rounds: int | None = None,
    interval: float = 1.0,
    deadline: float = 2.0,
    reprice_every: int = 1,
    ledger: str | PathLike[str] | None = None,
    keys: str | PathLike[str] | None = None,
    feed: str | None = None,
    insecure: bool = False,
    on_round: Callable[[Round], object] | None = None,
    stop: Event | None = None,
) -> int:
    """Be the relay until round `rounds` or until `stop` is set, and return how many grants were rejected.

    The arguments are the flags of `relaymarket relay`. `on_round` is called with each round once the ledger has it.
    It runs in the calling thread, and users hear nothing meanwhile, so keep it under a second. Raises BadInput.
    """
    with RelayServer(Settings.pick(locals())) as server:
        return server.serve(on_round, stop)
