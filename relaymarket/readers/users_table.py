"""A users table: a row for each user, a column for each of its keys."""

import logging
import re
from itertools import islice
from pathlib import Path

from protocol.errors import BadInput
from protocol.limits import MAX_USERS
from relaymarket.readers.channel_keys import GAIN_KEYS, MAX_DB, POWER_KEYS
from relaymarket.readers.files import cells
from relaymarket.readers.files.table import SHEET_ERROR, Headings, Row, Table, read_head
from relaymarket.readers.files.workbook import read_sheets
from relaymarket.readers.section import (
    MOTION_KEYS,
    POINT_KEYS,
    PROGRAM_KEYS,
    USER_KEYS,
    Section,
    spellings,
    unknown_key,
)
from relaymarket.readers.summary_rows import check_summary_rows
from relaymarket.readers.traces import link_columns

log = logging.getLogger("relaymarket.scenario")

SYNONYMS = {
    **dict.fromkeys(("user", "user name"), "name"),
    **{f"{sending} {key}": key for sending in ("tx", "transmit") for key in POWER_KEYS},
}
_HEADINGS = Headings(USER_KEYS, {**SYNONYMS, "host name": "host"})
_TEXT_KEYS = ("name", "host", "node", "strategy", "utility", *PROGRAM_KEYS)
_SWITCHES = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_NOTES = re.compile(r"(note|remark|comment|description)s?", re.IGNORECASE)
_NO_HEADING = re.compile(r"|#|index|no\.?|row|unnamed: ?\d+|column ?\d+", re.IGNORECASE)


def read_users_workbook(path: Path, sheet: str | None = None) -> list[Section]:
    """The users on the named sheet, or else on the first one that has a users table."""
    sheets = read_sheets(path)
    if sheet is not None and sheet not in sheets:
        raise BadInput(f"{path} has no visible sheet {sheet!r:.40}. Set users_sheet to one of {list(sheets)!r:.200}.")
    if sheet is None:
        with_table = [name for name, lines in sheets.items() if Table.find(path, read_head(iter(lines)), _HEADINGS)]
        sheet = next(iter(with_table or sheets), "")
        if len(with_table) > 1:
            log.warning(
                "%s: the users are read from the sheet %.40r, not %.40r. A scenario can choose with users_sheet.",
                *(path, sheet, with_table[1]),
            )
    return read_users(path, sheets.get(sheet, []))


def read_users(path: Path, lines: list[str]) -> list[Section]:
    rest = iter(lines)
    head = read_head(rest)
    # One known heading may be a list of names, or stand beside mistyped ones that the error should name.
    table = Table.find(path, head, _HEADINGS) or Table.find(path, head, _HEADINGS, least=1)
    if table is None or "name" not in table.keys:
        _refuse_link_log(path, head)
    if table is None:
        raise BadInput(
            f"{path} has no users: no line of it is the header of a users table. "
            "Begin with one such as name,a,b or name,power_db,gain_to_relay_db,gain_from_relay_db."
        )
    rows = list(islice(table.rows(rest), MAX_USERS + 1))
    for column, key in enumerate(table.keys):
        if key is None:
            _check_unread(table, rows, column)
    not_plain_numbers = (None, *_TEXT_KEYS, *POINT_KEYS, *MOTION_KEYS)
    numeric = [column for column, key in enumerate(table.keys) if key not in not_plain_numbers]
    marks = cells.decimal_marks(row[column] for _, row in rows for column in numeric if column < len(row))
    if short := [line for line, row in rows if any(table.keys[len(row) :])]:
        log.warning("%s, line %d stops short of the header; cells that a row lacks count as empty.", path, short[0])
    if table.commented_out:
        log.warning(
            "%s: left out as a comment: line %s. A name that begins with a comment sign needs quotes.",
            *(path, ", ".join(map(str, table.commented_out))),
        )
    users = [_user(table, line, row, marks) for line, row in rows]
    check_summary_rows(users)
    _warn_of_marked(users)
    _warn_of_sheet_errors(users)
    return users


def _warn_of_marked(users: list[Section]) -> None:
    """These signs begin a comment in some languages, or do so outside quotes, but they may also begin a name."""
    marked = [user for user in users if str(user.values.get("name")).startswith(("!", "*", "'", "# ", "// "))]
    if 0 < len(marked) < len(users):
        place, name = marked[0].place, marked[0].values["name"]
        log.warning("%s: %.40r is read as a user. To leave a row out, begin it with #, outside quotes.", place, name)


def _warn_of_sheet_errors(users: list[Section]) -> None:
    for user in users:
        if re.fullmatch(SHEET_ERROR, name := str(user.values.get("name"))):
            log.warning("%s: %s is a spreadsheet's error, but is read as a user. Mend its formula.", user.place, name)


def _refuse_link_log(path: Path, head: list[str]) -> None:
    links = Table.find(path, head, link_columns.HEADINGS)
    if links and {"src", "dst"} <= set(links.keys):
        raise BadInput(
            f"{path} is a log of links, and no table of users. Write a scenario that names it as the file of [trace], "
            "and gives the relay and each user its node; see docs/channels.md."
        )


def _check_unread(table: Table, rows: list[Row], column: int) -> None:
    """A column that is no key may only be empty, count the rows, or hold notes."""
    heading = table.headings[column]
    if _NOTES.fullmatch(heading):
        return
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
    # The error for a missing key should point at the heading that the table has for it.
    for column, heading in enumerate(table.keys):
        if heading and not filled.keys() & spellings(heading):
            user.places[spellings(heading)[0]] = table.place(line, column)
    for key, cell in filled.items():
        try:
            user.values[key] = _value(key, cell, marks, by_node="node" in filled)
        except ValueError as error:
            raise BadInput(f"{table.place(line, table.keys.index(key))}: {error}") from None
    return user


def _value(key: str, cell: str, marks: set[str], by_node: bool) -> object:
    if key == "name":
        return cells.name(cell)
    if key == "external":
        return _SWITCHES.get(cell.lower(), cell)
    if key in _TEXT_KEYS or (key == "destination" and (by_node or not re.search("[ ,;]", cell))):
        return cell
    if key in (*POINT_KEYS, *MOTION_KEYS):
        return cells.coordinates(cell, marks)
    return cells.number(cell, marks, cells.unit_of(key), _in_place_of_a_number(key, cell))


def _in_place_of_a_number(key: str, cell: str) -> str:
    if cell.startswith("="):
        return "have a spreadsheet program recalculate the file and save it"
    if key in ("d", "gain_direct", "gain_direct_db", "weight"):
        return "leave the cell empty"
    if key in ("a", "b", *GAIN_KEYS):
        return f"{-MAX_DB if cells.unit_of(key) else 0} for a link that is not there"
    return ""
