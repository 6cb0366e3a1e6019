"""Channels as a table with a row for each round and user."""

import logging
import math
from array import array
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocol.errors import BadInput
from protocol.limits import MAX_USERS
from relaymarket.readers.channel_keys import did_you_mean, hint_at_sign
from relaymarket.readers.files import cells
from relaymarket.readers.files.table import Headings, Table, read_head
from relaymarket.readers.files.text import MAX_LINES, MAX_TRACE, read_lines
from relaymarket.readers.recordings.quantities import DIRECT_KEYS, Quantity, checked, choose_keys
from relaymarket.readers.section import AMPLITUDE_KEYS, POINT_KEYS, RECORDED_KEYS, Section
from relaymarket.readers.users_table import SYNONYMS

log = logging.getLogger("relaymarket.scenario")

# A complex amplitude may take two columns, such as f_re and f_im.
_PARTS = {
    **{f"{key} {real}": key for key in AMPLITUDE_KEYS for real in ("re", "real")},
    **{f"{key} {imaginary}": f"{key}_im" for key in AMPLITUDE_KEYS for imaginary in ("im", "imag")},
}


class RoundTable(NamedTuple):
    names: list[str]  # The users, in the order of the arrays' columns.
    quantities: dict[str, Quantity]


def read_round_table(path: Path, section: Section, named: dict[str, str]) -> RoundTable:
    """`named` has the heading that [channels] gives for a key."""
    with closing(read_lines(path, MAX_TRACE)) as lines:
        table = _find(path, read_head(lines), section, named)
        keys = _choose_columns(table, section, named)
        names, places, numbers = _read_rows(table, lines, keys)
    order, line_of = _arrange(path, names, places)
    quantities = {}
    for key in keys:
        if key.endswith("_im"):
            continue
        values: NDArray[Any] = np.frombuffer(numbers[key], dtype=complex if key in AMPLITUDE_KEYS else float)
        if key in POINT_KEYS:
            values = values.reshape(-1, 3)
        if f"{key}_im" in keys:
            values = values + 1j * np.frombuffer(numbers[f"{key}_im"])
        column = table.keys.index(key)

        def place_of(round: int, user: int, column: int = column) -> str:
            return table.place(line_of[round, user], column)

        quantities[key] = checked(key, values[order], f"{path}, column {table.headings[column]:.40}", place_of)
    return RoundTable(names, quantities)


def _find(path: Path, head: list[str], section: Section, named: dict[str, str]) -> Table:
    usual = {heading: key for heading, key in (SYNONYMS | _PARTS).items() if key.removesuffix("_im") not in named}
    keys = [key for key in ("round", "name", *RECORDED_KEYS) if key not in named]
    table = Table.find(path, head, Headings(keys, usual | {heading: key for key, heading in named.items()}))
    if table is None and path.suffix.lower() in (".mat", ".npz", ".npy"):
        raise BadInput(
            f"{path} holds no arrays, but the text {''.join(head[:2])!r:.60}. "
            "Download it again, or save it with MATLAB's save -v7 or numpy.savez."
        )
    if table is None:
        raise BadInput(
            f"{path} is no table of channels: no line of it is a header such as round,name,f,g,h. "
            "Add one, or save arrays of rounds × users as .npz or .mat."
        )
    for key in ("round", "name", *named):
        if key not in table.keys:
            raise section.error(
                key,
                f"{path}, line {table.header_line} has no column {named.get(key, key)!r:.40}. "
                f"Give this key one of its headings: {', '.join(table.headings)!r:.200}.",
            )
    return table


def _choose_columns(table: Table, section: Section, named: dict[str, str]) -> list[str]:
    left_out = [key for key in RECORDED_KEYS if section.values.get(key) is False]
    found = [key for key in RECORDED_KEYS if key in table.keys and key not in left_out]
    keys = choose_keys([key for key in named if key in RECORDED_KEYS], found, str(table.path))
    keys += [f"{key}_im" for key in keys if f"{key}_im" in table.keys]
    for key in keys:
        _check_has_both_parts(table, key)
    unread = [column for column, key in enumerate(table.keys) if key not in ("round", "name", *keys, *left_out)]
    for column in [column for column in unread if table.headings[column]][:20]:
        place = table.place(table.header_line, column)
        heading = "_".join(cells.heading_words(table.headings[column]))
        hint = None if table.keys[column] else did_you_mean(heading, RECORDED_KEYS, likeness=0.75)
        if hint and not keys:
            raise BadInput(f"{place}: there is no such column. {hint}")
        hint = hint or hint_at_sign(heading, RECORDED_KEYS) or "It is no key of this channel."
        log.warning("%s is not read. %s", place, hint)
    if not keys:
        raise BadInput(
            f"{table.path}, line {table.header_line} has no column f, g or h, nor any other key of a channel. "
            'Say which is which under [channels], as in f = "H_sr".'
        )
    return keys


def _check_has_both_parts(table: Table, key: str) -> None:
    column = table.keys.index(key)
    is_real_part = cells.heading_words(table.headings[column]) in ([key, "re"], [key, "real"])
    if is_real_part and f"{key}_im" not in table.keys:
        raise BadInput(
            f"{table.place(table.header_line, column)}: this is a real part, but no column has the imaginary one. "
            f"Name that {key}_im, or name this {key}."
        )


def _read_rows(
    table: Table, lines: Iterator[str], keys: list[str]
) -> tuple[list[str], NDArray[np.int64], dict[str, array[float]]]:
    """The names; each row's round, user and line; and each key's numbers. All are in the order of the file."""
    round_at, name_at = table.keys.index("round"), table.keys.index("name")
    numbers = {key: array("d") for key in keys}
    marks = cells.decimal_marks(table.sample([key for key in keys if key not in POINT_KEYS]))
    readers = [(table.keys.index(key), _cell_reader(key, marks), numbers[key]) for key in keys]
    users: dict[str, int] = {}
    places = array("q")
    for line, row in table.rows(lines):
        row += [""] * (len(table.keys) - len(row))
        column = round_at
        try:
            round = cells.number(row[round_at]) if row[round_at] else math.nan
            if not (round.is_integer() and 0 <= round <= MAX_LINES):
                raise ValueError(f"{row[round_at]!r:.40} is no round. Write a whole number, counting from 1.")
            column = name_at
            if not row[name_at] or len(users) > MAX_USERS:
                raise ValueError(f"each row needs the name of one of at most {MAX_USERS:,} users.")
            places.extend((int(round), users.setdefault(cells.name(row[name_at]), len(users)), line))
            for column, read, values in readers:
                values.extend(read(row[column]))
        except ValueError as error:
            raise BadInput(f"{table.place(line, column)}: {error}") from None
    if not places:
        raise BadInput(f"{table.path} has a header but no rows. Add one for each round and user.")
    return list(users), np.frombuffer(places, dtype=np.int64).reshape(-1, 3), numbers


def _cell_reader(key: str, marks: set[str]) -> Callable[[str], tuple[float, ...]]:
    unit = cells.unit_of(key)
    no_link = f"{'-inf' if unit else '0'} for a link that is not there"

    def read(cell: str) -> tuple[float, ...]:
        if not cell and key.removesuffix("_im") not in DIRECT_KEYS:
            raise ValueError("it is empty. Write " + ("x and y." if key in POINT_KEYS else f"a value, or {no_link}."))
        if key in POINT_KEYS:
            if len(point := cells.coordinates(cell, marks)) not in (2, 3):
                raise ValueError(f"{cell!r:.40} is no position. Write x and y, or x, y and z, with spaces between.")
            return (*point, 0.0)[:3]
        if key in AMPLITUDE_KEYS:
            amplitude = cells.complex_number(cell or "0", marks, no_link)
            return amplitude.real, amplitude.imag
        if unit and (not cell or cells.is_minus_infinity(cell)):
            return (-math.inf,)
        return (cells.number(cell or "0", marks, unit, no_link),)

    return read


def _arrange(path: Path, names: list[str], places: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The index and the line of the one row for each round and user, as arrays of rounds × users."""
    rounds, users, lines = places.T
    first_round = min(int(rounds.min()), 1)
    slots = (rounds - first_round) * len(names) + users
    order = np.argsort(slots, kind="stable")
    if len(repeats := np.flatnonzero(np.diff(slots[order]) == 0)):
        first, second = order[repeats[0] : repeats[0] + 2]
        raise BadInput(
            f"{path}, line {lines[second]}: {names[users[first]]!r:.40} already has round {rounds[first]}, "
            f"on line {lines[first]}. Keep one."
        )
    gaps = np.flatnonzero(slots[order] != np.arange(len(order)))
    if len(gaps) or len(order) % len(names):
        round, user = divmod(int(gaps[0]) if len(gaps) else len(order), len(names))
        lookalike = next((other for group in cells.lookalikes(names) if names[user] in group for other in group), None)
        raise BadInput(
            f"{path} has no row for {names[user]!r:.40} in round {round + first_round}. "
            + (
                f"Names like {lookalike!a:.60} differ only by invisible characters. Type them again."
                if lookalike
                else "Give every user a row in every round, with a gain of 0 where it has no link."
            )
        )
    if first_round == 0:
        log.warning("%s counts rounds from 0, so its round 0 is the market's round 1.", path)
    order = order.reshape(-1, len(names))
    return order, lines[order]
