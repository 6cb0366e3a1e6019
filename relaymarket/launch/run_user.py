"""`run_user`: a user inside a researcher's own program."""

from collections.abc import Callable
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any

from protocol.errors import BadInput
from protocol.transport.stop import Stop
from relaymarket.cli.signals import stop_on_signals
from relaymarket.rules.given import GivenRules, user_terms
from relaymarket.rules.overdue import naming_overdue_rules
from relaymarket.rules.replaying import checks_of
from relaymarket.rules.strategy import load_strategy
from relaymarket.rules.valuation import valuation_of
from user_node.channel import Channel
from user_node.host import UserHost
from user_node.radio import read_tolerance
from user_node.receipts import refuse_if_in_use
from user_node.settlement import Settlement


def run_user(
    connect: str,
    name: str,
    channel: Channel | Callable[[int], Channel | None] | None = None,
    *,
    patience: float = 60.0,
    receipts: str | PathLike[str] | None = None,
    keys: str | PathLike[str] | None = None,
    on_settlement: Callable[[Settlement], object] | None = None,
    stop: Stop | None = None,
    scheme: str | Callable[..., Any] = "ksbs",
    price: str | float | Callable[..., Any] | None = None,
    strategy: str | Callable[..., Any] | None = None,
    open_book: bool = False,
    air: str | None = None,
    record: str | PathLike[str] | None = None,
    trace: str | PathLike[str] | None = None,
    utility: str | Callable[..., Any] = "snr",
    relaying: str | Callable[..., Any] = "af",
    weight: float = 1.0,
    tolerance_db: float = 0.0,
    negotiate: bool = False,
) -> int:
    """Be a user until the run ends or `stop` is set, and return how many grants or settlements were disputed.

    `channel` is fixed, or a function that is given each round's number and returns the channel, or None to sit out.
    With `air` there is none. `on_settlement` is called for each round that this user took part in. Both run in the
    calling thread, so keep them well inside the relay's deadline. The other arguments are the flags of
    `relaymarket user`. Raises BadInput, or Unreachable when `patience` seconds pass without a relay, or when the relay
    refuses us or runs another market.
    """
    if (channel is None) == (air is None):
        raise BadInput("give a user either its channel, or the address of the air that it is estimated through.")
    if not (channel is None or isinstance(channel, Channel) or callable(channel)):
        raise BadInput(f"the channel is {channel!r:.60}. Write relaymarket.Channel(a, b, d).")
    if record and not air:
        raise BadInput("--record is for a user with a radio. Give --air ADDRESS too.")
    tolerance_db = read_tolerance(tolerance_db)
    if tolerance_db and not air:
        raise BadInput("--tolerance-db is for a user with a radio. Give --air ADDRESS too.")
    refuse_if_in_use(_path(receipts))
    terms = user_terms(locals())
    rules = GivenRules(terms) if terms.open_book else None
    valuation = valuation_of(terms.utility, terms.relaying)
    with (
        stop_on_signals(stop) as stopping,
        UserHost(
            connect,
            patience,
            _path(keys),
            terms=terms,
            given_rules=rules,
            checks_of=checks_of,
            trace=_path(trace),
            valuation=valuation,
        ) as host,
    ):
        radio = None
        if air:
            from relaymarket.radio.user import SourceAndDestination

            radio = SourceAndDestination(
                air, name, keys=_path(keys), patience=patience, record=_path(record), tolerance_db=tolerance_db
            )
            host.enter_context(closing(radio))
        measure = channel if channel is None or callable(channel) else lambda _round: channel
        host.add(
            name, measure, _path(receipts), on_settlement, strategy=load_strategy(strategy), radio=radio, weight=weight
        )
        if rules or strategy:
            host.enter_context(naming_overdue_rules(host.deadline))
        return host.serve(stopping)


def _path(path: str | PathLike[str] | None) -> Path | None:
    return Path(path) if path else None
