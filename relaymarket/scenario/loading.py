"""From a file and its overrides to a checked Scenario."""

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from protocol.errors import BadInput
from protocol.limits import LARGEST, MAX_COUNT, SMALLEST
from protocol.text import counted, first_few
from protocol.values import read_count
from relaymarket.readers.channel_keys import POWER_KEYS, read_noise, read_power
from relaymarket.readers.section import Section
from relaymarket.readers.traces.nodes import listed, read_node
from relaymarket.readers.traces.trace import LinkTrace, read_trace
from relaymarket.scenario.channels.fading import read_fading
from relaymarket.scenario.channels.geometry import read_geometry, read_path_loss
from relaymarket.scenario.channels.network import Network
from relaymarket.scenario.channels.recording import Recording, read_recordings, users_of_table
from relaymarket.scenario.channels.users import StatedUser, read_user, with_defaults
from relaymarket.scenario.scenario import Scenario
from relaymarket.scenario.sections.document import Document, read_document
from relaymarket.scenario.sections.likely_slips import warn_of_slips
from relaymarket.scenario.sections.overrides import apply_overrides, check_defaults_are_taken
from relaymarket.scenario.sections.programs import read_program
from relaymarket.scenario.sections.radio import read_radio
from relaymarket.scenario.sections.relays import refuse_what_needs_one_relay, towards
from relaymarket.scenario.sections.rules import read_buy_from, read_strategy, read_terms, read_utility, read_weight

log = logging.getLogger("relaymarket.scenario")

MOST_WARNINGS = 10  # Of one kind.
VARYING_ROUNDS = 10  # The default under fading or motion.


class _Market(NamedTuple):
    """One relay, and the users as they are stated towards it."""

    relay: Section
    sections: list[Section]
    users: list[StatedUser]
    recording: Recording | None


def example(name: str) -> Path:
    """A shipped example, by its name with or without the suffix."""
    if found := _examples().get(name):
        return found
    raise BadInput(f"there is no example {name!r}. Choose one of {_example_names()}.")


def load(path: str | os.PathLike[str], overrides: Mapping[str, object] | None = None) -> Scenario:
    """The scenario in a TOML file or a users table, or the shipped example of that name if there is no such file.

    `overrides` replace its keys: "rounds", "relay.power_db", "users.NAME.a", or "relays.NAME.cost".
    "users" and "relays" set how many there are.
    """
    path = Path(path)
    if not os.path.exists(path) or path.is_dir():  # noqa: PTH110, as pathlib raises on a long name
        if str(path) not in _examples():
            what = "it is a folder" if path.is_dir() else "there is no such file"
            raise BadInput(f"{path}: {what}. Name a scenario, a users table, or an example: {_example_names()}.")
        path = example(str(path))
    with _warnings_once():
        return _build(read_document(path), overrides or {})


def changed(scenario: Scenario, overrides: Mapping[str, object]) -> Scenario:
    """A loaded scenario with further overrides. Its warnings were given when it was loaded, and are not repeated."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    log.addFilter(drop)
    try:
        return _build(scenario._document.copy(), overrides)
    finally:
        log.removeFilter(drop)


@contextmanager
def _warnings_once() -> Iterator[None]:
    """The users are read for each relay, which would repeat what is said about them."""
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        was_said = record.getMessage() in said
        said.add(record.getMessage())
        return not was_said

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)


def _build(document: Document, overrides: Mapping[str, object]) -> Scenario:
    overrides = _take_users_from_table(document, overrides)
    apply_overrides(document, overrides)
    refuse_what_needs_one_relay(document)
    markets = _markets(document, overrides)
    trace = _trace(document, markets)
    networks = [_network(document, market, trace, index) for index, market in enumerate(markets)]
    if any(network.moves for network in networks):
        for network in networks:
            network.moves = True  # One relay that moves makes the rounds differ for all.
    scenarios = [_scenario(document, market, network) for market, network in zip(markets, networks, strict=True)]
    relays = {
        str(market.relay.values["name"]): each
        for market, each in zip(markets, scenarios, strict=True)
        if document.relays
    }
    return _whole(document, relays) if relays or "only_relay" in document.top.values else scenarios[0]


def _whole(document: Document, scenarios: dict[str, Scenario]) -> Scenario:
    """Each relay's scenario keeps the whole document, with `only_relay`. Saved or changed, it has the same links."""
    relays = {}
    for name, scenario in scenarios.items():
        top = document.top.copy()
        top.values["only_relay"] = name
        relays[name] = replace(scenario, relay_name=name, _document=replace(document, top=top))
    if "only_relay" not in document.top.values:
        return replace(next(iter(scenarios.values())), relays=relays)
    if (only := str(document.top.values["only_relay"])) not in relays:
        remedy = f"Choose one of {first_few(list(relays), 20)}." if relays else "It is for a scenario with [[relays]]."
        raise document.top.error("only_relay", f"no relay is named {only!r:.40}. {remedy}")
    return relays[only]


def _markets(document: Document, overrides: Mapping[str, object]) -> list[_Market]:
    top, defaults = document.top, document.tables["defaults"]
    noise_dbm = top.values.get("noise_dbm")
    with top.reading():
        read_noise(noise_dbm)  # A bad one is blamed on the top of the file, and not on the first user.
    path_loss = read_path_loss(top)
    relays = document.relays or [document.tables["relay"]]
    recorded = read_recordings(document) if "channels" in document.tables else [(None, document.users)] * len(relays)
    markets = []
    for relay, (recording, written) in zip(relays, recorded, strict=True):
        filled = [with_defaults(user, defaults) for user in written]
        check_defaults_are_taken(document, overrides, filled)
        sections = [towards(user, relay, document.relays) for user in filled]
        users = [read_user(section, relay, noise_dbm, path_loss) for section in sections]
        _warn_of_unused(defaults, filled)
        warn_of_slips(top, sections)
        markets.append(_Market(relay, sections, users, recording))
    return markets


def _network(document: Document, market: _Market, trace: LinkTrace | None, relay_index: int) -> Network:
    top = document.top
    return Network(
        market.users,
        read_noise(top.values.get("noise_dbm")),
        trace=trace,
        recording=market.recording,
        fading=read_fading(document.tables["fading"]) if "fading" in document.tables else None,
        geometry=read_geometry(top, market.relay, market.sections, read_path_loss(top)),
        relay_index=relay_index,
    )


def _scenario(document: Document, market: _Market, network: Network) -> Scenario:
    top, relay, sections = document.top, market.relay, market.sections
    terms = read_terms(document, relay, _budget(relay, top.values.get("noise_dbm")))
    seed = network.fading.seed if network.fading else 0
    radio = read_radio(document.tables["radio"], seed) if "radio" in document.tables else None
    rounds = _rounds(top, network)
    if collision := network.first_collision(rounds):
        round, user = collision
        raise sections[user].error(
            "position", f"in round {round} both ends of one of this user's links are at one point. Shift a path aside."
        )
    return Scenario(
        path=document.path,
        names=tuple(str(user.values["name"]) for user in sections),
        terms=terms,
        scheme_stated="scheme" in relay.values,
        rounds=rounds,
        rounds_stated="rounds" in top.values,
        strategies=tuple(read_strategy(user, document.folder) for user in sections),
        weights=tuple(read_weight(user) for user in sections),
        own_utilities=tuple(read_utility(user, terms, document.folder) for user in sections),
        radio=radio,
        relay_host=relay.text("host"),
        relay_address=relay.text("address"),
        hosts=tuple(user.text("host") for user in sections),
        relay_program=read_program(relay),
        programs=tuple(read_program(user) for user in sections),
        _network=network,
        _document=document,
        buy_from=read_buy_from(document),
    )


def _take_users_from_table(document: Document, overrides: Mapping[str, object]) -> Mapping[str, object]:
    """A scenario that lists no users has those of its table, even of one that an override puts in its place.

    Returns the overrides that are still to be applied.
    """
    earlier = document.overrides_of_table_users
    if document.users and earlier is None:
        return overrides
    of_users = {key: value for key, value in overrides.items() if key.partition(".")[0] == "users"}
    of_table = {key: value for key, value in overrides.items() if key.partition(".")[0] == "channels"}
    document.overrides_of_table_users = (earlier or {}) | of_users
    if document.users and not of_table:
        return overrides
    apply_overrides(document, of_table)
    document.users = users_of_table(document)
    return {**(earlier or {}), **overrides}


def _examples() -> dict[str, Path]:
    paths = sorted((Path(__file__).parent.parent / "examples").glob("*.*"))
    return {name: path for path in paths if path.suffix != ".py" for name in (path.stem, path.name)}


def _example_names() -> str:
    return ", ".join(name for name in _examples() if "." not in name)


def _warn_of_unused(defaults: Section, users: list[Section]) -> None:
    for key in defaults.values:
        if not any(user.places.get(key) == defaults.place_of(key) for user in users):
            log.warning("%s: no user takes this default.", defaults.place_of(key))


def _budget(relay: Section, noise_dbm: object) -> float:
    stated = [key for key in POWER_KEYS if key in relay.values]
    if not stated:
        unit = "db" if noise_dbm is None else "dbm"
        table = "[[relays]]" if "name" in relay.values else "[relay]"
        raise BadInput(
            f"{relay.place}: the relay has no power to sell. Write power or power_{unit} under {table} in a scenario, "
            f"or give `solve` or `demo` --power or --power-{unit}."
        )
    with relay.reading() as keys:
        budget = read_power(keys, noise_dbm)
    if not SMALLEST <= budget <= LARGEST:
        raise relay.error(stated[0], f"a budget of {budget:g} is out of range. Give {SMALLEST:g} to {LARGEST:g}.")
    return budget


def _trace(document: Document, markets: list[_Market]) -> LinkTrace | None:
    measured = [section for section, user in zip(markets[0].sections, markets[0].users, strict=True) if user.links]
    if (stated := document.tables.get("trace")) is None:
        if measured:
            raise measured[0].error("node", "a node needs a trace. Add [trace] with file and tx_power_dbm.")
        return None
    links = {link for market in markets for user in market.users for link in user.links}
    trace = read_trace(document.file(stated, "file"), stated, links)
    ends = [(user, key) for user in measured for key in ("node", "destination")]
    for section, key in [*((market.relay, "node") for market in markets), *ends] if ends else []:
        if (node := read_node(section, key)) not in trace.nodes:
            raise section.error(key, f"node {node:.40} is not in {trace.path}. Choose one of {listed(trace.nodes)}.")
    for market in markets:
        _warn_of_unheard(trace, market)
    if measured and "noise_dbm" not in document.top.values:
        log.warning("%s has real strengths, but the noise power is 1. Is noise_dbm missing?", trace.path)
    return trace


def _warn_of_unheard(trace: LinkTrace, market: _Market) -> None:
    """A user can buy nothing without both its links through the relay. It may well have no direct one."""
    unheard = [
        (section, links)
        for section, user in zip(market.sections, market.users, strict=True)
        if (links := [link for link in user.links[:2] if not trace.has_heard(link)])
    ]
    buy = f"buy from {market.relay.values['name']}" if "name" in market.relay.values else "buy"
    for section, links in unheard[:MOST_WARNINGS]:
        named = " or ".join(f"from {source!r:.40} to {destination!r:.40}" for source, destination in links)
        remedy = "Check its nodes, and any channel."
        if trace.heard_in_reverse.intersection(links):
            remedy = "The other direction is there: symmetric = true under [trace] counts it both ways."
        name = section.values["name"]
        log.warning(
            "%s: no link is ever heard %s, so user %.40r can never %s. %s", trace.path, named, name, buy, remedy
        )
    if len(unheard) > MOST_WARNINGS:
        log.warning("%s: the same holds for %s.", trace.path, counted(len(unheard) - MOST_WARNINGS, "more user"))


def _rounds(top: Section, network: Network) -> int:
    length = network.length
    with top.reading() as keys:
        default = length or (VARYING_ROUNDS if network.fading or network.moves else 1)
        rounds = read_count("rounds", keys.get("rounds", default), 1, MAX_COUNT)
    if length and rounds > length and network.recording and network.recording.length == length:
        raise top.error("rounds", f"[channels] has only {length} rounds, not {rounds}. Ask for fewer.")
    if length and rounds > length:
        raise top.error("rounds", f"the trace has only {length} rounds, not {rounds}. Ask for fewer, or lower step_s.")
    return rounds
