"""Changes to a scenario by dotted key, as flags and studies make them."""

import logging
from collections.abc import Mapping
from itertools import count
from pathlib import Path

import numpy as np

from protocol.errors import BadInput
from protocol.limits import MAX_NAME, MAX_USERS
from protocol.values import nearest_key, read_count
from relay_game import Policy
from relaymarket.readers.section import USER_KEYS, Section, unknown_key
from relaymarket.scenario.sections.document import FILE_KEYS, TABLE_KEYS, TOP_KEYS, Document, check_names
from relaymarket.scenario.sections.rules import RULE_KEYS, from_folder, rule_file

log = logging.getLogger("relaymarket.scenario")

_TOP_KEYS = tuple(key for key in TOP_KEYS if key not in FILE_KEYS)
_KEYS = ("users", *_TOP_KEYS, *(f"{name}.{key}" for name, keys in TABLE_KEYS.items() for key in keys))


def apply_overrides(document: Document, overrides: Mapping[str, object]) -> None:
    asked = Section(document.path.name, {key: _plain(value) for key, value in overrides.items()}, noun="override")
    if "users" in asked.values:
        if "channels" in document.tables and not any("column" in user.values for user in document.users):
            document.array_width = len(document.users)
            for column, user in enumerate(document.users, 1):
                user.values["column"] = column
        with asked.reading() as values:
            document.users = _resized(document.users, read_count("users", values.pop("users"), 1, MAX_USERS))
    if "fading.seed" in asked.values and "fading" not in document.tables and "fading.model" not in asked.values:
        seed = asked.values.pop("fading.seed")
        if "radio" in document.tables or any(dotted.startswith("radio.") for dotted in asked.values):
            asked.values.setdefault("radio.seed", seed)
        else:
            log.warning("%s has no [fading], so the seed changes nothing.", document.path.name)
    for dotted, value in asked.values.items():
        key = dotted.rpartition(".")[2]
        if callable(value):
            raise asked.error(dotted, "a scenario holds only text and numbers. Name the rule as FILE.py:NAME.")
        if key in RULE_KEYS and rule_file(value):
            value = from_folder(str(value), Path.cwd())  # A flag's path starts where the command was typed.
        _section(document, dotted, asked).set(key, value, asked.place_of(dotted))
    check_names(document.users)


def check_defaults_are_taken(document: Document, overrides: Mapping[str, object], users: list[Section]) -> None:
    """`users` have taken their defaults."""
    for dotted in overrides:
        table, _, key = dotted.partition(".")
        place = document.tables["defaults"].place_of(key)
        if table == "defaults" and all(user.place_of(key) != place for user in users):
            raise BadInput(f"{place}: no user takes this default, so nothing would change. Use users.NAME.{key}.")


def _plain(value: object) -> object:
    """The value as TOML could hold it."""
    if isinstance(value, Policy):
        return str(value)
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return [_plain(part) for part in value] if isinstance(value, tuple | list) else value


def _section(document: Document, dotted: str, asked: Section) -> Section:
    owner, _, key = dotted.rpartition(".")
    if dotted in _TOP_KEYS:
        return document.top
    if dotted in _KEYS:
        return document.tables.setdefault(owner, Section(f"{document.path}, [{owner}]"))
    if not owner.startswith("users."):
        if homes := [known for known in _KEYS if known.endswith(f".{key}")]:
            raise asked.error(dotted, f"there is no such key. Did you mean {' or '.join(homes)}?")
        raise asked.error(dotted, unknown_key(dotted, _KEYS if nearest_key(dotted, _KEYS) else _examples()))
    users = {str(user.values["name"]): user for user in document.users}
    if (name := owner.removeprefix("users.")) not in users:
        meant = nearest_key(name, users, likeness=0) or ""
        raise BadInput(f"{asked.place_of(dotted)}: no user is named {name!r:.60}. Did you mean {meant}?")
    if key not in USER_KEYS:
        raise asked.error(dotted, unknown_key(key, USER_KEYS))
    return users[name]


def _examples() -> tuple[str, ...]:
    return "users", *_TOP_KEYS, *(f"{name}.KEY (as in [{name}])" for name in TABLE_KEYS), "users.NAME.KEY"


def _resized(users: list[Section], size: int) -> list[Section]:
    """The first users, or all of them followed by copies in turn: near-2, far-2, near-3."""
    resized = users[:size]
    names = {user.values["name"] for user in users}
    serials = [count(2) for _ in users]
    for index in range(len(users), size):
        copy = users[index % len(users)].copy()
        stem = str(copy.values["name"])[: MAX_NAME - 6]
        name = next(name for serial in serials[index % len(users)] if (name := f"{stem}-{serial}") not in names)
        copy.values["name"] = name
        names.add(name)
        resized.append(copy)
    return resized
