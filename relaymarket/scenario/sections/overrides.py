"""Changes to a scenario by dotted key, as flags and studies make them."""

import logging
from collections.abc import Mapping
from itertools import count, cycle
from pathlib import Path

import numpy as np

from protocol.errors import BadInput
from protocol.limits import MAX_NAME, MAX_RELAYS, MAX_USERS
from protocol.text import first_few
from protocol.values import nearest_key, read_count
from relay_game import Policy
from relaymarket.readers.section import MOTION_KEYS, POINT_KEYS, USER_KEYS, Section, unknown_key
from relaymarket.scenario.sections.document import FILE_KEYS, RELAYS_KEYS, TABLE_KEYS, TOP_KEYS, Document, check_names
from relaymarket.scenario.sections.rules import RULE_KEYS, from_folder, rule_file

log = logging.getLogger("relaymarket.scenario")

_TOP_KEYS = tuple(key for key in TOP_KEYS if key not in FILE_KEYS)
_AXES = ("x", "y", "z")  # An override can change one coordinate of a point.
_POINTS = (*POINT_KEYS, *MOTION_KEYS)
_KEYS = ("users", "relays", *_TOP_KEYS, *(f"{name}.{key}" for name, keys in TABLE_KEYS.items() for key in keys))


def apply_overrides(document: Document, overrides: Mapping[str, object]) -> None:
    asked = Section(document.path.name, {key: _plain(value) for key, value in overrides.items()}, noun="override")
    if "users" in asked.values:
        if "channels" in document.tables and not any("column" in user.values for user in document.users):
            document.array_width = len(document.users)
            for column, user in enumerate(document.users, 1):
                user.values["column"] = column
        with asked.reading() as values:
            document.users = _resized(document.users, read_count("users", values.pop("users"), 1, MAX_USERS))
    if "relays" in asked.values:
        with asked.reading() as values:
            _resize_relays(document, read_count("relays", values.pop("relays"), 1, MAX_RELAYS))
    if "fading.seed" in asked.values and "fading" not in document.tables and not _adds_fading(asked):
        seed = asked.values.pop("fading.seed")
        if "radio" in document.tables or any(dotted.startswith("radio.") for dotted in asked.values):
            asked.values.setdefault("radio.seed", seed)
        else:
            log.warning("%s has no [fading], so the seed changes nothing.", document.path.name)
    if "utility" in asked.values:
        _warn_of_own_utilities(document, asked)
    for dotted in sorted(asked.values, key=_precedence):
        value = asked.values[dotted]
        key = dotted.rpartition(".")[2]
        if callable(value):
            raise asked.error(dotted, "a scenario holds only text and numbers. Name the rule as FILE.py:NAME.")
        if key in RULE_KEYS and rule_file(value):
            value = from_folder(str(value), Path.cwd())  # A flag's path starts where the command was typed.
        if key in _AXES and "." in dotted:
            _set_coordinate(document, dotted, asked)
        else:
            for section in _sections(document, dotted, asked):
                section.set(key, value, asked.place_of(dotted))
    check_names(document.users)
    check_names(document.relays, "relay")


def check_defaults_are_taken(document: Document, overrides: Mapping[str, object], users: list[Section]) -> None:
    """`users` have taken their defaults."""
    for dotted in overrides:
        table, _, key = _whole_point(dotted).partition(".")
        place = document.tables["defaults"].place_of(key)
        if table == "defaults" and all(user.place_of(key) != place for user in users):
            raise BadInput(f"{place}: no user takes this default, so nothing would change. Use users.NAME.{key}.")


def _warn_of_own_utilities(document: Document, asked: Section) -> None:
    names = [str(user.values["name"]) for user in document.users if "utility" in user.values]
    if kept := [name for name in names if f"users.{name}.utility" not in asked.values]:
        log.warning("A user's own utility holds over the market's. For %s, set users.NAME.utility.", first_few(kept, 3))


def _adds_fading(asked: Section) -> bool:
    return "fading.model" in asked.values or "fading.shadowing_db" in asked.values


def _precedence(dotted: str) -> tuple[bool, bool]:
    """What is said of one relay holds over what is said of all, and a coordinate holds over its whole point."""
    return dotted.startswith(("relays.", "users.")), _whole_point(dotted) != dotted


def _plain(value: object) -> object:
    """The value as TOML could hold it."""
    if isinstance(value, Policy):
        return str(value)
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    return [_plain(part) for part in value] if isinstance(value, tuple | list) else value


def _sections(document: Document, dotted: str, asked: Section) -> list[Section]:
    """Those that a key changes. Where there are [[relays]], relay.KEY changes them all."""
    owner, _, key = dotted.rpartition(".")
    if dotted in _TOP_KEYS:
        return [document.top]
    if owner == "relay" and dotted in _KEYS:
        return document.relays or [document.tables["relay"]]
    if dotted in _KEYS:
        return [document.tables.setdefault(owner, Section(f"{document.path}, [{owner}]"))]
    if owner.startswith("users."):
        return [_named(document.users, "user", USER_KEYS, dotted, asked)]
    if owner.startswith("relays.") and document.relays:
        return [_named(document.relays, "relay", RELAYS_KEYS, dotted, asked)]
    if homes := [known for known in _KEYS if known.endswith(f".{key}")]:
        raise asked.error(dotted, f"there is no such key. Did you mean {' or '.join(homes)}?")
    raise asked.error(dotted, unknown_key(dotted, _KEYS if nearest_key(dotted, _KEYS) else _examples()))


def _named(nodes: list[Section], noun: str, known: tuple[str, ...], dotted: str, asked: Section) -> Section:
    """The user of users.NAME.KEY, or the relay of relays.NAME.KEY."""
    name, _, key = dotted.removeprefix(f"{noun}s.").rpartition(".")
    by_name = {str(node.values["name"]): node for node in nodes}
    if name not in by_name:
        meant = nearest_key(name, by_name, likeness=0) or ""
        raise BadInput(f"{asked.place_of(dotted)}: no {noun} is named {name!r:.60}. Did you mean {meant}?")
    if key not in known:
        raise asked.error(dotted, unknown_key(key, known))
    return by_name[name]


def _whole_point(dotted: str) -> str:
    """relay.position for relay.position.x, and for relay.x, which is short for that. Other keys stay as they are."""
    owner, _, axis = dotted.rpartition(".")
    if axis not in _AXES or not owner:
        return dotted
    return owner if owner.rpartition(".")[2] in _POINTS else f"{owner}.position"


def _set_coordinate(document: Document, dotted: str, asked: Section) -> None:
    whole, place = _whole_point(dotted), asked.place_of(dotted)
    key, axis = whole.rpartition(".")[2], dotted.rpartition(".")[2]
    defaults = document.tables["defaults"].values if whole.startswith("users.") else {}
    for section in _sections(document, whole, asked):
        point = section.values.get(key, defaults.get(key, [0, 0] if key in MOTION_KEYS else None))
        if not isinstance(point, list):
            raise BadInput(f"{place}: there is no {key} to change. State the nodes by position.")
        moved = dict(zip(_AXES, point, strict=False)) | {axis: asked.values[dotted]}
        section.set(key, list(moved.values()), place)


def _examples() -> tuple[str, ...]:
    tables = (f"{name}.KEY (as in [{name}])" for name in TABLE_KEYS)
    return "users", "relays", *_TOP_KEYS, *tables, "users.NAME.KEY", "relays.NAME.KEY"


def _resize_relays(document: Document, size: int) -> None:
    """A copy of a relay has the mean gains of its original, and fades by itself. A lone [relay] is named relay-1."""
    is_lone = not document.relays
    if is_lone:
        document.relays = [document.tables["relay"]]
        document.relays[0].values["name"] = "relay"
        document.tables["relay"] = Section(document.relays[0].place)
    originals = document.relays
    if "channels" in document.tables and not any("column" in relay.values for relay in originals):
        document.array_depth = len(originals)
        for column, relay in enumerate(originals, 1):
            relay.values["column"] = column
    document.relays = _resized(originals, size)
    if is_lone:
        document.relays[0].values["name"] = "relay-1"
    pairs = zip(document.relays, cycle(originals))
    original_of = {relay.values["name"]: original.values["name"] for relay, original in pairs}
    for user in document.tables["defaults"], *document.users:
        for key, table in user.values.items():
            if isinstance(table, dict):
                user.values[key] = {name: table[other] for name, other in original_of.items() if other in table}


def _resized(nodes: list[Section], size: int) -> list[Section]:
    """The first nodes, or all of them followed by copies in turn: near-2, far-2, near-3."""
    resized = nodes[:size]
    names = {node.values["name"] for node in nodes}
    serials = [count(2) for _ in nodes]
    for index in range(len(nodes), size):
        copy = nodes[index % len(nodes)].copy()
        stem = str(copy.values["name"])[: MAX_NAME - 6]
        name = next(name for serial in serials[index % len(nodes)] if (name := f"{stem}-{serial}") not in names)
        copy.values["name"] = name
        names.add(name)
        resized.append(copy)
    return resized
