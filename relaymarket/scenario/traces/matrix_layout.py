"""Finds how a link matrix is laid out: its header of nodes, its delimiter, and whether its rows send or receive."""

import logging
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from protocol.errors import BadInput
from relaymarket.scenario.files import cells
from relaymarket.scenario.files.table import comment_sign, delimiters_of, split
from relaymarket.scenario.keys.section import Section
from relaymarket.scenario.traces.link_columns import RECEIVERS, SENDERS

log = logging.getLogger("relaymarket.scenario")

FIXED_WIDTH = ""  # This stands in place of a delimiter.
RULE = re.compile(rf"[-+=|_:,;\"\s\u2500-\u257f{cells.MINUSES}]*")

_WORD = re.compile(r"[^\s|│]+")
_ROLE = re.compile(
    rf"(?<![^\W\d_])(?:(?P<senders>{'|'.join(SENDERS)}|send\w*|transmit\w*|[ée]m+ett\w+|emisor|zender|von|de)s?"
    rf"|(?P<receivers>{'|'.join(RECEIVERS)}|recv|rec[ei]+v\w*|listener|empf\w+|r[ée]cept\w+|ricev\w+|ontvanger|nach)s?)"
    r"(?![^\W\d_])|(?P<sending>发送|发射|送信|송신|передат)|(?P<receiving>接收|受信|수신|при[её]м)"
)
_AXIS = re.compile(r"\b(?:(?P<rows>rows?|lines?)|columns?|cols?)\b[\s:=]*(?:(?:are|is|the|a|an)\s+)*")
_OTHER = {"senders": "receivers", "receivers": "senders"}

Cells = dict[int, str]  # By column: its index in a table, or where it ends in fixed-width text.


class Layout(NamedTuple):
    header: int  # The index of its line.
    delimiter: str
    columns: Cells  # The node that heads each column, as it is written.
    corner: str


def cells_of(line: str, delimiter: str) -> Cells:
    if delimiter:
        return {column: cell for column, cell in enumerate(split([line], delimiter)) if cell}
    return {word.end(): word[0] for word in _WORD.finditer(line.expandtabs())}


def find_layout(head: list[str], wanted: Collection[str]) -> Layout | None:
    """The header is the line with most nodes that also begin a row, or that the scenario names."""
    best, best_rank = None, (1, False)
    for delimiter in delimiters_of(head, [";", ",", "\t", FIXED_WIDTH, "|"]):
        rows = {
            index: cells_of(" " * len(sign := comment_sign(line, delimiter)) + line.removeprefix(sign), delimiter)
            for index, line in enumerate(head)
            if delimiter in line and not RULE.fullmatch(line) and _may_have(line, delimiter)
        }
        rows = {index: row for index, row in rows.items() if row}
        first_cells = {
            index: next(iter(row.items())) for index, row in rows.items() if not comment_sign(head[index], delimiter)
        }
        for index, row in rows.items():
            below = [first_cell for at, first_cell in first_cells.items() if at > index]
            starts = {cells.node(cell) for _, cell in below}
            corner_column = min((column for column, _ in below), default=0)
            layout = _layout(index, delimiter, row, corner_column, starts, wanted)
            names = {cells.node(cell) for cell in layout.columns.values()}
            if any(re.match(r"-\d|\d+[.,]\d+$", name) for name in names):
                continue  # These are strengths, and so this is a row.
            known = len(names & {*starts, *wanted})
            numbered = len(names) > 2 and all(name.isdigit() for name in names)
            rank = max(known, 2 * numbered) if below or numbered else 0, not comment_sign(head[index], delimiter)
            if rank[0] > 1 and rank > best_rank:
                best, best_rank = layout, rank
    return best


def _may_have(line: str, delimiter: str) -> bool:
    """Fixed-width text may have a stray tab, or a bar after each row's node. A Markdown table begins with a bar."""
    if delimiter == FIXED_WIDTH:
        return not line.lstrip().startswith("|")
    return not (delimiter == "\t" and re.search(r"\d +\d|\t +\d", line))


def _layout(
    index: int, delimiter: str, row: Cells, corner_column: int, starts: set[str], wanted: Collection[str]
) -> Layout:
    names = {column: cells.node(cell) for column, cell in row.items()}
    if delimiter == FIXED_WIDTH:
        is_node = [column for column, name in names.items() if name.isdigit() or name in starts or name in wanted]
        first = min(is_node, default=max(row) + 1)
    else:
        first = corner_column + 1
        corner = names.get(corner_column)
        if corner in starts and list(names.values()).count(corner) == 1:  # R leaves the corner out.
            row = {column + 1: cell for column, cell in row.items()}
    corner_text = " ".join(cell for column, cell in row.items() if column < first)
    return Layout(index, delimiter, {column: cell for column, cell in row.items() if column >= first}, corner_text)


def rows_are_senders(path: Path, head: list[str], layout: Layout, section: Section) -> bool:
    """As `rows` says; or else as the corner, a word above the rows or a title says; or else yes."""
    if (stated := section.text("rows")) is not None:
        if not (roles := _roles(stated)):
            raise section.error("rows", f'{stated!r:.40} will not do. Write "senders" or "receivers".')
        return roles[0] == "senders"
    below = cells_of("".join(head[layout.header + 1 : layout.header + 2]), layout.delimiter)
    above_rows = _roles(*below.values()) if len(below) == 1 else []  # pandas prints the name of its index there.
    said = {*(above_rows[:1] or _from_corner(layout.corner)), *_from_titles(head[: layout.header])}
    remedy = 'Write rows = "senders" or rows = "receivers" under [trace].'
    if len(said) > 1:
        raise BadInput(f"{path}: its corner and its titles disagree on whether rows send or receive. {remedy}")
    if not said and re.search(r"\w\s*[\\/\u27cd\u2572]\s*\w", layout.corner):
        log.warning(
            "%s: the corner %.40r is not understood, so rows are taken as senders. %s", path, layout.corner, remedy
        )
    return "receivers" not in said


def _roles(text: str) -> list[str]:
    return [
        "senders" if str(found.lastgroup).startswith("send") else "receivers" for found in _ROLE.finditer(text.lower())
    ]


def _from_corner(corner: str) -> list[str]:
    """The first word of Rx\\Tx is for the rows, unless an arrow or a word such as "columns" says otherwise."""
    roles = _roles(corner)[:1]
    corner = re.sub(r"\(\s*rows?\s*\)|\brows?\b", "↓", re.sub(r"\bcol(umn)?s?\b", "→", corner.lower()))
    points_along_first = re.search(r"[→>].*[↓▼]", corner) or (len(_roles(corner)) == 1 and re.search("[→>]", corner))
    return [_OTHER[role] for role in roles] if points_along_first else roles


def _from_titles(titles: list[str]) -> list[str]:
    """A title such as "rows are receivers" or "columns: tx"."""
    said = []
    for title in (title[:500].lower() for title in titles):
        for axis in _AXIS.finditer(title):
            if role := _ROLE.match(title, axis.end()):
                [named] = _roles(role[0])
                said.append(named if axis["rows"] else _OTHER[named])
    return said
