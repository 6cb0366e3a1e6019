"""`run_user`: a user inside a researcher's own program."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from os import PathLike
from pathlib import Path
from typing import Any

from protocol.errors import BadInput
from protocol.keys import keys_of_relay
from protocol.limits import MAX_RELAYS
from protocol.text import check_name
from protocol.transport.address import Address, to_connect
from protocol.transport.stop import Stop
from relaymarket.cli.signals import stop_on_signals
from relaymarket.output_files import TRACE, check_own_kind
from relaymarket.results.folder import RunFolder
from relaymarket.results.relay_folders import relay_folder
from relaymarket.rules.choice import load_choice
from relaymarket.rules.given import GivenRules, user_terms
from relaymarket.rules.overdue import naming_overdue_rules
from relaymarket.rules.replaying import checks_of
from relaymarket.rules.strategy import load_strategy
from relaymarket.rules.valuation import valuation_of
from user_node.channel import Channel
from user_node.combiner import Combiner
from user_node.host import UserHost
from user_node.radio import read_tolerance
from user_node.receipts import refuse_if_in_use
from user_node.settlement import Settlement

type ByRelay[Value] = Value | Mapping[str, Value]  # One value stands for every relay.
BY_RELAY = ("connect", "channel", "scheme", "price", "open_book", "negotiate", "strategy")


def run_user(
    connect: ByRelay[str],
    name: str,
    channel: ByRelay[Channel | Callable[[int], Channel | None] | None] = None,
    *,
    patience: float = 60.0,
    receipts: str | PathLike[str] | None = None,
    keys: str | PathLike[str] | None = None,
    on_settlement: Callable[[Settlement], object] | None = None,
    stop: Stop | None = None,
    scheme: ByRelay[str | Callable[..., Any]] = "ksbs",
    price: ByRelay[str | float | Callable[..., Any] | None] = None,
    strategy: ByRelay[str | Callable[..., Any] | None] = None,
    open_book: ByRelay[bool] = False,
    air: str | None = None,
    record: str | PathLike[str] | None = None,
    trace: str | PathLike[str] | None = None,
    utility: str | Callable[..., Any] = "snr",
    relaying: str | Callable[..., Any] = "af",
    weight: float = 1.0,
    tolerance_db: float = 0.0,
    negotiate: ByRelay[bool] = False,
    buy_from: str | Callable[..., Any] = "all",
) -> int:
    """Be a user until the run ends or `stop` is set, and return how many grants or settlements were disputed.

    `channel` is fixed, or a function that is given each round's number and returns the channel, or None to sit out.
    With `air` there is none. `on_settlement` is called for each round that this user took part in. Both run in the
    calling thread, so keep them well inside the relay's deadline. The other arguments are the flags of
    `relaymarket user`. Raises BadInput, or Unreachable when `patience` seconds pass without a relay, or when the relay
    refuses us or runs another market.

    For several relays, `connect` maps their names to their addresses, and `receipts` is the run's folder. Unreachable
    is then raised only when every relay has failed.
    """
    arguments = dict(locals())
    if record and not air:
        raise BadInput("--record is for a user with a radio. Give --air ADDRESS too.")
    if read_tolerance(tolerance_db) and not air:
        raise BadInput("--tolerance-db is for a user with a radio. Give --air ADDRESS too.")
    if trace:
        check_own_kind(Path(trace), TRACE, "--trace")
    relays = _relays_of(connect, air)
    sessions = {relay: _towards(relay, relays, arguments) for relay in relays}
    choose = load_choice(buy_from)
    combiner = Combiner(choose) if isinstance(connect, Mapping) else None
    with stop_on_signals(stop) as stopping, ExitStack() as stack:
        host = None
        for relay, settings in sessions.items():
            host = stack.enter_context(_host_for(relay, settings, beside=host))
            _add_user(host, settings, combiner)
        assert host
        stack.enter_context(naming_overdue_rules(host.deadline))
        return host.serve(stopping)


def receipts_at(relay: str, receipts: Path | None, name: str) -> Path | None:
    """The file of a user's receipts from one relay, whose name is empty unless there are several."""
    if not (relay and receipts):
        return receipts
    if receipts.is_file() or receipts.suffix == ".jsonl":
        raise BadInput(f"with several relays, --receipts is the run's folder, and not a file such as {receipts}.")
    return RunFolder(relay_folder(receipts, relay)).receipts_of(name)


def _relays_of(connect: ByRelay[str], air: str | None) -> list[str]:
    if not isinstance(connect, Mapping):
        return [""]
    if air:
        raise BadInput("a radio carries the signal of one relay. Leave out --air, or connect to one relay.")
    if not 1 <= len(connect) <= MAX_RELAYS:
        raise BadInput(f"a user trades with 1 to {MAX_RELAYS} relays, and is given {len(connect)}.")
    relay_at: dict[Address, str] = {}
    for relay, address in connect.items():
        if not isinstance(relay, str):
            raise BadInput(f"connect: a relay's name is text, and {relay!r:.40} is not.")
        if (other := relay_at.setdefault(to_connect(address), check_name(relay))) != relay:
            raise BadInput(f"the relays {other} and {relay} are both at {address}. Give each its own --connect.")
    return list(connect)


def _towards(relay: str, relays: list[str], arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments as a user of this relay alone would be given them."""
    settings = dict(arguments)
    for key in BY_RELAY:
        if isinstance(values := arguments[key], Mapping):
            if set(values) != set(relays):
                raise BadInput(f"{key} is given for {list(values)}. Give one value, or one for each name in connect.")
            settings[key] = values[relay]
    channel = settings["channel"]
    if (channel is None) == (settings["air"] is None):
        raise BadInput("give a user either its channel, or the address of the air that it is estimated through.")
    if not (channel is None or isinstance(channel, Channel) or callable(channel)):
        raise BadInput(f"the channel is {channel!r:.60}. Write relaymarket.Channel(a, b, d).")
    settings["keys"] = keys_of_relay(Path(settings["keys"]), relay) if settings["keys"] else None
    settings["receipts"] = receipts_at(relay, _path(settings["receipts"]), str(settings["name"]))
    refuse_if_in_use(settings["receipts"])
    return settings


def _host_for(relay: str, settings: dict[str, Any], beside: UserHost | None) -> UserHost:
    terms = user_terms(settings)
    return UserHost(
        settings["connect"],
        settings["patience"],
        settings["keys"],
        terms=terms,
        given_rules=GivenRules(terms) if terms.open_book else None,
        checks_of=checks_of,
        trace=_path(settings["trace"]),
        valuation=valuation_of(terms.utility, terms.relaying),
        relay=relay,
        beside=beside,
    )


def _add_user(host: UserHost, settings: dict[str, Any], combiner: Combiner | None) -> None:
    radio = None
    if settings["air"]:
        from relaymarket.radio.user import SourceAndDestination

        radio = SourceAndDestination(
            settings["air"],
            settings["name"],
            keys=settings["keys"],
            patience=settings["patience"],
            record=_path(settings["record"]),
            tolerance_db=read_tolerance(settings["tolerance_db"]),
        )
        host.enter_context(closing(radio))
    channel = settings["channel"]
    host.add(
        settings["name"],
        channel if channel is None or callable(channel) else lambda _round: channel,
        settings["receipts"],
        settings["on_settlement"],
        strategy=load_strategy(settings["strategy"]),
        radio=radio,
        weight=settings["weight"],
        combiner=combiner,
    )


def _path(path: str | PathLike[str] | None) -> Path | None:
    return Path(path) if path else None
