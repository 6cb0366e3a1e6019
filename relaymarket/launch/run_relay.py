"""`run_relay`: a relay inside a researcher's own program."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from os import PathLike
from pathlib import Path
from threading import Event
from typing import Any

from relay_node.records import Round
from relay_node.server import RelayServer
from relay_node.settings import Settings
from relaymarket.cli.signals import stop_on_signals
from relaymarket.output_files import TRACE, check_own_kind
from relaymarket.radio import check_engine
from relaymarket.rules.overdue import naming_overdue_rules
from relaymarket.rules.remembering import relearn
from relaymarket.rules.rule import with_loaded_rules


def run_relay(
    bind: str,
    power: float,
    *,
    price: str | float | Callable[..., Any] = "optimal",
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
    scheme: str | Callable[..., Any] = "ksbs",
    open_book: bool = False,
    feed_users: bool = False,
    air: str | None = None,
    radio: str | None = None,
    record: str | PathLike[str] | None = None,
    trace: str | PathLike[str] | None = None,
    ready: Callable[[Sequence[str]], str | None] | None = None,
    carry: Callable[[Round], Iterable[str]] | None = None,
    utility: str | Callable[..., Any] = "snr",
    relaying: str | Callable[..., Any] = "af",
    cost: float = 0.0,
    negotiate: bool = False,
) -> int:
    """Be the relay until round `rounds` or until `stop` is set, and return how many grants were rejected.

    The arguments are the flags of `relaymarket relay`. `on_round` is called with each round once the ledger has it.
    Two more callbacks serve a radio of your own. `ready` gets the users of a round that is about to open, and returns
    None, or a text that says why nothing can be sold now. `carry` gets each committed round, and returns the names of
    those whose grants were really sent. Callbacks run in the calling thread, and users hear nothing meanwhile, so
    keep them under a second. Raises BadInput.
    """
    settings = Settings.pick(with_loaded_rules(locals()))
    with stop_on_signals(stop) as stopping, open_relay(settings) as server:
        return server.serve(on_round, stopping, ready=ready, carry=carry)


@contextmanager
def open_relay(settings: Settings) -> Iterator[RelayServer]:
    """A relay that listens, with the radio that its settings ask for."""
    if settings.trace:
        check_own_kind(Path(settings.trace), TRACE, "--trace")
    with ExitStack() as stack:
        radio = None
        if settings.radio:
            check_engine(settings.radio)
        if settings.air:
            from relaymarket.radio.relay import AmplifyAndForward

            keys = Path(settings.keys) if settings.keys else None
            record = Path(settings.record) if settings.record else None
            radio = AmplifyAndForward(settings.air, keys=keys, engine=settings.radio, record=record)
            stack.enter_context(closing(radio))
        server = stack.enter_context(RelayServer(settings, radio=radio))
        if settings.terms.own_rules:
            stack.enter_context(naming_overdue_rules(lambda: settings.deadline))
        relearn(server)
        yield server
