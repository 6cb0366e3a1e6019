"""Channels as arrays of rounds × users, in a .mat or .npz file or in one .npy file each.

Where there are several relays, an array of their links may be of rounds × relays × users.
"""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from protocol.errors import BadInput
from protocol.limits import MAX_USERS
from protocol.text import counted, plain
from protocol.values import read_count
from relaymarket.readers.files import arrays
from relaymarket.readers.files.arrays import Numbers, Variable
from relaymarket.readers.files.kinds import FileKind, kind_of
from relaymarket.readers.recordings.quantities import DIRECT_KEYS, Quantity, checked, choose_keys
from relaymarket.readers.section import PER_RELAY_KEYS, POINT_KEYS, RECORDED_KEYS, Section

log = logging.getLogger("relaymarket.scenario")


class Axis(NamedTuple):
    """The users or the relays, and how long an array's axis for them must be where they choose their columns."""

    nodes: list[Section]
    length: int | None


def read_round_arrays(
    section: Section, named: dict[str, str], file_of: Callable[[str], Path], users: Axis, relays: Axis
) -> list[dict[str, Quantity]]:
    """The quantities towards each of the [[relays]], or towards the one [relay].

    `named` has the variable or .npy file that [channels] gives for a key, and `file_of` finds a key's file.
    """
    path = file_of("file") if "file" in section.values else None
    variables = _variables(path, [*named.values(), *RECORDED_KEYS]) if path else {}
    variables = {name: each for name, each in variables.items() if not _is_passed_over(name, each, section, named)}
    found = [key for key in RECORDED_KEYS if key in variables and key not in named.values()]
    keys = choose_keys(named, found, str(path or section.place))
    if not keys:
        raise BadInput(
            f"{path or section.place} has no f, g or h, nor any other key of a channel. It holds {_listed(variables)}. "
            f'Say which is which under [channels], as in f = "H_sr".{_struct_hint(variables)}'
        )
    each_relay: list[dict[str, Quantity]] = [{} for _ in range(len(relays.nodes) or 1)]
    for key in keys:
        name = named.get(key, key)
        if name.lower().endswith(".npy") and name not in variables:
            file = file_of(key)
            place, variable = str(file), _lone_array(file)
        elif name in variables:
            place, variable = f"{path}, variable {plain(name)}", variables[name]
        elif path:
            holds = f"It holds {_listed(variables)}.{_struct_hint(variables)}"
            raise section.error(key, f"{path} has no variable {name!r:.40}. {holds}")
        else:
            raise section.error(key, f"{name!r:.40} is no .npy file. Name one, or add the file that has this variable.")
        layers = _for_each_relay(key, variable.numbers(place), place, relays)
        for quantities, (values, its_place) in zip(each_relay, layers, strict=True):
            quantities[key] = _quantity(key, values, its_place, users)
    _check_rounds(each_relay[0])
    if path and not set(keys) & set(DIRECT_KEYS):
        _warn_of_unread(path, variables, [named.get(key, key) for key in keys])
    return each_relay


def _variables(path: Path, wanted: list[str]) -> dict[str, Variable]:
    return arrays.read_mat(path, wanted) if kind_of(path) is FileKind.MAT else arrays.read_npz(path, wanted)


def _is_passed_over(name: str, variable: Variable, section: Section, named: dict[str, str]) -> bool:
    """A workspace may well hold a figure or a label under the name of one of our keys, such as h."""
    if name not in RECORDED_KEYS or name in named.values():
        return False
    if section.values.get(name) is False:
        return True
    is_stray = variable.holds == arrays.MATLAB_OBJECT or bool(named and variable.holds)
    if is_stray and name not in named:
        log.warning("%s: the variable %s is not read, as it holds %s.", section.place, name, variable.holds)
    return is_stray


def _lone_array(path: Path) -> Variable:
    if (kind := kind_of(path)) is not FileKind.NPY:
        raise BadInput(f"{path} is {kind.value if kind else 'no NumPy array. Write it with numpy.save'}.")
    return arrays.read_npy(path)


def _for_each_relay(key: str, values: Numbers, place: str, relays: Axis) -> list[Quantity]:
    """An array without an axis for the relays stands for every one of them."""
    if not relays.nodes or key in POINT_KEYS or values.ndim != 3:
        if key in PER_RELAY_KEYS and values.ndim == 2 and len(values) == len(relays.nodes) > 1:
            log.warning(
                "%s: its rows are read as rounds. If they are relays, give it the shape %s.", place, (1, *values.shape)
            )
        return [Quantity(values, place)] * (len(relays.nodes) or 1)
    if key not in PER_RELAY_KEYS:
        raise BadInput(
            f"{place}: its shape is {values.shape}, but {key} is the same towards every relay. Give (rounds, users)."
        )
    columns, depth = _columns(relays, "relay")
    if values.shape[1] != depth if depth else values.shape[1] <= max(columns):
        raise BadInput(
            f"{place}: its shape is {values.shape}, but it needs (rounds, {depth or max(columns) + 1}, users), "
            "with the relays on its second axis. Change it, or the relays."
        )
    names = [relay.values["name"] for relay in relays.nodes]
    return [Quantity(values[:, at], f"{place}, relay {name!r:.40}") for at, name in zip(columns, names, strict=True)]


def _quantity(key: str, values: Numbers, place: str, users: Axis) -> Quantity:
    columns, width = _columns(users, "user")
    if key in POINT_KEYS:
        if values.ndim != 3 or values.shape[2] not in (2, 3):
            raise BadInput(f"{place}: its shape is {values.shape}, but positions need (rounds, users, 2 or 3).")
        values = np.pad(values, [(0, 0), (0, 0), (0, 3 - values.shape[2])])
    elif values.size == 1 and key.startswith("power"):
        values = np.full((1, width or max(columns) + 1), values.item())
    elif values.ndim == 1 and (width == 1 or len(values) == width):
        values = values.reshape(-1, width or 1)
    fits = values.ndim == (3 if key in POINT_KEYS else 2) and values.size > 0
    if not fits or (values.shape[1] != width if width else values.shape[1] <= max(columns)):
        count = width or max(columns) + 1
        transposed = values.ndim == 2 and len(values) == count
        rounds = values.shape[1] if transposed else len(values) if values.ndim == 2 and values.size else "rounds"
        needs = "needs" if count == 1 else "need"
        raise BadInput(
            f"{place}: its shape is {values.shape}, but {counted(count, 'user')} {needs} ({rounds}, {count}): "
            "a row for each round and a column for each user. "
            f"{'Transpose it.' if transposed else 'Change it, or the users.'}"
        )
    if len(values) * len(columns) > arrays.MAX_VALUES:
        raise BadInput(f"{place}: rounds × users is above the limit of {arrays.MAX_VALUES:,}. Use fewer of either.")
    if columns != list(range(values.shape[1])):
        values = values[:, columns]

    def place_of(round: int, user: int) -> str:
        return f"{place}, round {round + 1}, user {users.nodes[user].values['name']!r:.40}"

    return checked(key, values, place, place_of)


def _columns(axis: Axis, noun: str) -> tuple[list[int], int | None]:
    """Each node's column from 0, and how many columns an array must have. That is open if nodes choose theirs."""
    if not any("column" in node.values for node in axis.nodes):
        return list(range(len(axis.nodes))), len(axis.nodes)
    return [_column(node, noun) - 1 for node in axis.nodes], axis.length


def _column(node: Section, noun: str) -> int:
    with node.reading():
        return read_count("column", node.need("column", f"Give it to every {noun}, or to none."), 1, 100 * MAX_USERS)


def _check_rounds(quantities: dict[str, Quantity]) -> None:
    """An array of one row holds in every round. The others must be equally long."""
    longest = max(quantities.values(), key=lambda quantity: len(quantity.values))
    for values, place in quantities.values():
        if len(values) not in (1, len(longest.values)):
            raise BadInput(
                f"{place}: its shape is {values.shape}, but that of {longest.place} is {longest.values.shape}. "
                "Give them the same number of rounds."
            )


def _warn_of_unread(path: Path, variables: dict[str, Variable], read: list[str]) -> None:
    shapes = {variables[name].shape for name in read if name in variables}
    if unread := {name: each for name, each in variables.items() if name not in read and each.shape in shapes}:
        log.warning('%s: %s is not read. If it is the direct link, say so, as in h = "H_sd".', path, _listed(unread))


def _struct_hint(variables: dict[str, Variable]) -> str:
    for name, variable in variables.items():
        if "struct" in variable.holds:
            return f" To read the fields of a struct, save them with save(FILE, '-struct', '{plain(name):.40}', '-v7')."
    return ""


def _listed(variables: dict[str, Variable]) -> str:
    listed = [f"{plain(name):.40} {variable.shape}" for name, variable in variables.items()]
    return ", ".join(listed[:20]) + ", ..." * (len(listed) > 20) or "nothing"
