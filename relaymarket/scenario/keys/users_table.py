"""A users table: a row for each user, a column for each of its keys."""

import logging
import math
import re
from itertools import islice
from pathlib import Path

from protocol.errors import BadInput
from protocol.limits import MAX_USERS
from relaymarket.scenario.files import cells
from relaymarket.scenario.files.table import Headings, Table, read_head
from relaymarket.scenario.keys.section import MOTION_KEYS, PROGRAM_KEYS, USER_KEYS, Section, spellings, unknown_key
from user_node.channel_keys import POWER_KEYS

log = logging.getLogger("relaymarket.scenario")

_SYNONYMS = {"user": "name", "user name": "name", "host name": "host"}
_HEADINGS = Headings(USER_KEYS, _SYNONYMS | {f"{tx} {key}": key for tx in ("tx", "transmit") for key in POWER_KEYS})
_TEXT_KEYS = ("name", "host", "node", "strategy", *PROGRAM_KEYS)
_POINT_KEYS = ("position", "destination", *MOTION_KEYS)
_SWITCHES = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_NO_HEADING = re.compile(r"|#|index|no\.?|row|unnamed: ?\d+|column ?\d+", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)

Rows = list[tuple[int, list[str]]]


def read_users(path: Path, lines: list[str]) -> list[Section]:
    rest = iter(lines)
    head = read_head(rest)
    # One known heading may be a list of names, or stand beside mistyped ones that the error should name.
    table = Table.find(path, head, _HEADINGS) or Table.find(path, head, _HEADINGS, least=1)
    if table is None:
        raise BadInput(
            f"{path} has no users: no line of it is the header of a users table. "
            "Begin with one such as name,a,b or name,power_db,gain_to_relay_db,gain_from_relay_db."
        )
    rows = list(islice(table.rows(rest), MAX_USERS + 1))
    for column, key in enumerate(table.keys):
        if key is None:
            _check_unread(table, rows, column)
    numeric = [column for column, key in enumerate(table.keys) if key and key not in _TEXT_KEYS]
    paired = [column for column in numeric if table.keys[column] in _POINT_KEYS]
    marks = cells.decimal_marks(row[i] for _, row in rows for i in numeric if i < len(row) and i not in paired)
    if short := [line for line, row in rows if any(table.keys[len(row) :])]:
        log.warning("%s, line %d stops short of the header; cells that a row lacks count as empty.", path, short[0])
    users = [_user(table, line, row, marks) for line, row in rows]
    if len(users) > 1 and _is_total(users[-1], users[:-1]):
        raise users[-1].error("name", "this row sums up the others, and would be read as a user. Delete it.")
    return users


def _is_total(last: Section, others: list[Section]) -> bool:
    if not _TOTAL.fullmatch(str(last.values.get("name"))):
        return False
    for key, value in last.values.items():
        column = [cell for user in others if isinstance(cell := user.values.get(key), float)]
        if column and isinstance(value, float):
            return any(math.isclose(value, sum(column) / parts, rel_tol=0.01) for parts in (1, len(column)))
    return False


def _check_unread(table: Table, rows: Rows, column: int) -> None:
    """A column that is no key may only be empty, or count the rows."""
    heading = table.headings[column]
    if not _NO_HEADING.fullmatch(heading):
        problem = unknown_key("_".join(cells.heading_words(heading)), USER_KEYS, "column")
        raise BadInput(f"{table.place(table.header_line, column)}: {problem}")
    filled = [(line, row[column]) for line, row in rows if column < len(row) and row[column]]
    is_index = not any(table.keys[:column]) and all(cell.isdigit() for _, cell in filled)
    if filled and not is_index:
        line, cell = filled[0]
        raise BadInput(
            f"{table.place(line, column)}: {cell!r:.40} stands in a column that names no key. "
            "Give the column a heading such as name, or delete it."
        )


def _user(table: Table, line: int, row: list[str], marks: set[str]) -> Section:
    user = Section(f"{table.path}, line {line}", noun="column")
    filled = {key: cell for key, cell in zip(table.keys, row, strict=False) if key and cell}
    for column, heading in enumerate(table.keys):
        if heading and not filled.keys() & spellings(heading):  # so that a missing key is sought under its own heading
            user.places[spellings(heading)[0]] = table.place(line, column)
    for key, cell in filled.items():
        try:
            if key == "external":
                user.values[key] = _SWITCHES.get(cell.lower(), cell)
            elif key in _TEXT_KEYS or (key == "destination" and "node" in filled):
                user.values[key] = cell
            elif key in ("position", *MOTION_KEYS) or (key == "destination" and re.search("[ ,;]", cell)):
                user.values[key] = cells.coordinates(cell, marks)
            elif key == "destination":
                user.values[key] = cell
            else:
                unit = key.rpartition("_")[2] if key.endswith(("_db", "_dbm")) else ""
                user.values[key] = cells.number(cell, marks, unit)
        except ValueError as error:
            raise BadInput(f"{table.place(line, table.keys.index(key))}: {error}") from None
    return user
