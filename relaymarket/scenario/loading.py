"""From a file and its overrides to a checked Scenario."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path

from protocol.errors import BadInput
from protocol.limits import LARGEST, MAX_COUNT, SMALLEST
from protocol.text import counted
from protocol.values import read_count
from relaymarket.readers.channel_keys import POWER_KEYS, read_noise, read_power
from relaymarket.readers.section import Section
from relaymarket.readers.traces.nodes import listed, read_node
from relaymarket.readers.traces.trace import LinkTrace, read_trace
from relaymarket.scenario.channels.fading import read_fading
from relaymarket.scenario.channels.geometry import read_geometry, read_path_loss
from relaymarket.scenario.channels.network import Network
from relaymarket.scenario.channels.recording import read_recording, users_of_table
from relaymarket.scenario.channels.users import StatedUser, read_user, with_defaults
from relaymarket.scenario.scenario import Scenario
from relaymarket.scenario.sections.document import Document, read_document
from relaymarket.scenario.sections.likely_slips import warn_of_slips
from relaymarket.scenario.sections.overrides import apply_overrides, check_defaults_are_taken
from relaymarket.scenario.sections.programs import read_program
from relaymarket.scenario.sections.radio import read_radio
from relaymarket.scenario.sections.rules import read_strategy, read_terms, read_utility, read_weight

log = logging.getLogger("relaymarket.scenario")

MOST_WARNINGS = 10  # Of one kind.
VARYING_ROUNDS = 10  # The default under fading or motion.


def example(name: str) -> Path:
    """A shipped example, by its name with or without the suffix."""
    if found := _examples().get(name):
        return found
    raise BadInput(f"there is no example {name!r}. Choose one of {_example_names()}.")


def load(path: str | os.PathLike[str], overrides: Mapping[str, object] | None = None) -> Scenario:
    """The scenario in a TOML file or a users table, or the shipped example of that name if there is no such file.

    `overrides` replace its keys: "rounds", "relay.power_db", "users.NAME.a", or "users" for the number of users.
    """
    path = Path(path)
    if not os.path.exists(path) or path.is_dir():  # noqa: PTH110, as pathlib raises on a long name
        if str(path) not in _examples():
            what = "it is a folder" if path.is_dir() else "there is no such file"
            raise BadInput(f"{path}: {what}. Name a scenario, a users table, or an example: {_example_names()}.")
        path = example(str(path))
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


def _build(document: Document, overrides: Mapping[str, object]) -> Scenario:
    document.users = document.users or users_of_table(document)
    apply_overrides(document, overrides)
    top, relay = document.top, document.tables["relay"]
    noise_dbm = top.values.get("noise_dbm")
    with top.reading():
        noise = read_noise(noise_dbm)
    path_loss = read_path_loss(top)
    recording, sections = read_recording(document) if "channels" in document.tables else (None, document.users)
    sections = [with_defaults(user, document.tables["defaults"]) for user in sections]
    check_defaults_are_taken(document, overrides, sections)
    users = [read_user(section, relay, noise_dbm, path_loss) for section in sections]
    _warn_of_unused(document.tables["defaults"], sections)
    budget = _budget(relay, noise_dbm)
    warn_of_slips(top, sections)
    terms = read_terms(document, budget)
    fading = read_fading(document.tables["fading"]) if "fading" in document.tables else None
    radio = read_radio(document.tables["radio"], fading.seed if fading else 0) if "radio" in document.tables else None
    geometry = read_geometry(top, relay, sections, path_loss)
    trace = _trace(document, sections, users)
    network = Network(users, noise, trace=trace, recording=recording, geometry=geometry, fading=fading)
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
    )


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
        raise BadInput(
            f"{relay.place}: the relay has no power to sell. Write power or power_{unit} under [relay] in a scenario, "
            f"or give `solve` or `demo` --power or --power-{unit}."
        )
    with relay.reading() as keys:
        budget = read_power(keys, noise_dbm)
    if not SMALLEST <= budget <= LARGEST:
        raise relay.error(stated[0], f"a budget of {budget:g} is out of range. Give {SMALLEST:g} to {LARGEST:g}.")
    return budget


def _trace(document: Document, sections: list[Section], users: list[StatedUser]) -> LinkTrace | None:
    measured = [section for section, user in zip(sections, users, strict=True) if user.links]
    if (stated := document.tables.get("trace")) is None:
        if measured:
            raise measured[0].error("node", "a node needs a trace. Add [trace] with file and tx_power_dbm.")
        return None
    trace = read_trace(document.file(stated, "file"), stated, {link for user in users for link in user.links})
    ends = [(user, key) for user in measured for key in ("node", "destination")]
    for section, key in [(document.tables["relay"], "node"), *ends] if ends else []:
        if (node := read_node(section, key)) not in trace.nodes:
            raise section.error(key, f"node {node:.40} is not in {trace.path}. Choose one of {listed(trace.nodes)}.")
    _warn_of_unheard(trace, sections, users)
    if measured and "noise_dbm" not in document.top.values:
        log.warning("%s has real strengths, but the noise power is 1. Is noise_dbm missing?", trace.path)
    return trace


def _warn_of_unheard(trace: LinkTrace, sections: list[Section], users: list[StatedUser]) -> None:
    """A user can buy nothing without both its links through the relay. It may well have no direct one."""
    unheard = [
        (section, links)
        for section, user in zip(sections, users, strict=True)
        if (links := [link for link in user.links[:2] if not trace.has_heard(link)])
    ]
    for section, links in unheard[:MOST_WARNINGS]:
        named = " or ".join(f"from {source!r:.40} to {destination!r:.40}" for source, destination in links)
        remedy = "Check its nodes, and any channel."
        if trace.heard_in_reverse.intersection(links):
            remedy = "The other direction is there: symmetric = true under [trace] counts it both ways."
        name = section.values["name"]
        log.warning("%s: no link is ever heard %s, so user %.40r can never buy. %s", trace.path, named, name, remedy)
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
