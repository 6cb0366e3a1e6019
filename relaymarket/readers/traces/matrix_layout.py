"""Finds how a link matrix is laid out: its header of nodes and its delimiter."""

import re
from collections.abc import Collection
from typing import NamedTuple

from relaymarket.readers.files import cells
from relaymarket.readers.files.table import comment_sign, delimiters_of, split

FIXED_WIDTH = ""  # This stands in place of a delimiter.
RULE = re.compile(rf"[-+=|_:,;\"\s\u2500-\u257f{cells.MINUSES}]*")

_WORD = re.compile(r"[^\s|│]+")

Cells = dict[int, str]  # By column: its index in a table, or where it ends in fixed-width text.


class Layout(NamedTuple):
    header: int  # The index of its line.
    delimiter: str
    columns: Cells  # The node that heads each column, as it is written.
    corner: str


def cells_of(line: str, delimiter: str) -> Cells:
    if delimiter:
        return {column: cell for column, cell in enumerate(split([line], delimiter)) if cell}
    return {word.end(): word[0].strip('"') for word in _WORD.finditer(line.expandtabs())}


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
