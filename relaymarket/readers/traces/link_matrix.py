"""Link matrices: a row for each sender and a column for each receiver, or the other way round."""

import math
from collections.abc import Collection, Iterator
from itertools import chain
from pathlib import Path

from protocol.errors import BadInput
from relaymarket.readers.files.cells import is_number
from relaymarket.readers.files.table import comment_sign
from relaymarket.readers.section import Section
from relaymarket.readers.traces.levels import Scale, read_level
from relaymarket.readers.traces.matrix_direction import rows_are_senders
from relaymarket.readers.traces.matrix_layout import FIXED_WIDTH, RULE, Cells, cells_of, find_layout
from relaymarket.readers.traces.nodes import Link, Nodes
from relaymarket.readers.traces.readings import Readings, Series


def read_link_matrix(
    path: Path, head: list[str], rest: Iterator[str], links: Collection[Link], section: Section
) -> Readings | None:
    """None if this is no link matrix. `links` has each link both ways, as the last line may turn the matrix round."""
    layout = find_layout(head, wanted={node for link in links for node in link})
    if layout is None:
        return None
    has_row_for_header = _is_only_numbers(head[layout.header], layout.delimiter)
    if has_row_for_header and layout.header and _is_only_numbers(head[layout.header - 1], layout.delimiter):
        return None
    scale, nodes = Scale.of(section), Nodes(links)
    sent = scale.sent()
    readings = Readings(scale, series={}, nodes=nodes.names, stand_ins={0.0})
    place = f"{path}, line {layout.header + 1}"
    diagonal: list[float] = []
    line_of: dict[str, int] = {}
    remarks: list[str] = []
    try:
        columns = {column: nodes.read(cell) for column, cell in layout.columns.items()}
        if len(set(columns.values())) < len(columns):
            if has_row_for_header:
                return None
            raise ValueError("a node has two columns. Keep one.")
        for number, line in enumerate(chain(head[layout.header + 1 :], rest), layout.header + 2):
            if RULE.fullmatch(line) or comment_sign(line, layout.delimiter):
                remarks = [*remarks[-20:], line]
                continue
            place = row_place = f"{path}, line {number}"
            row = cells_of(line, layout.delimiter)
            is_full = layout.delimiter == FIXED_WIDTH and len(row) == len(columns) + 1
            if not row or not (is_full or min(row) < min(columns) or len(row) == 1):
                raise ValueError("the row begins with no node. Add it, or delete the line.")
            row_node = nodes.read(row.pop(min(row)))
            if line_of.setdefault(row_node, number) != number:
                if has_row_for_header:
                    return None
                raise ValueError(f"node {row_node} already has line {line_of[row_node]}. Keep one.")
            if is_full:  # A row without blanks need not be lined up.
                row = dict(zip(columns, row.values(), strict=True))
            for column_node, cell in _by_node(row, columns, row_place, lined_up=not (layout.delimiter or is_full)):
                place = f"{row_place}, column of node {column_node}"
                level = read_level(cell)
                link = row_node, column_node
                if row_node == column_node:
                    diagonal.append(level)
                else:
                    scale.note(level)
                if link in links:
                    readings.series[link] = Series(column=f"column of node {column_node}")
                    readings.series[link].add(line=number, level=level, sent=sent)
    except BadInput:
        raise
    except ValueError as error:
        raise BadInput(f"{place}: {error}") from None
    if not line_of:
        raise BadInput(f"{path} has the header of a link matrix but no rows. Add one for each transmitter.")
    if not rows_are_senders(path, head, layout, remarks, section):
        readings.series = {(column, row): series for (row, column), series in readings.series.items()}
    # No node hears itself, so what fills the diagonal is this file's way to write "not heard".
    if len(diagonal) > 1 and len(set(diagonal)) == 1 and (diagonal[0] <= scale.weakest or -1 <= diagonal[0] < math.inf):
        readings.stand_ins.add(diagonal[0])
    nodes.warn_of_spellings(path)
    return readings


def _is_only_numbers(line: str, delimiter: str) -> bool:
    """Whether it could be a row of a table without a header. A matrix's header seldom has a number in its corner."""
    row = cells_of(line, delimiter)
    return line[0].isdigit() and len(row) > 1 and all(map(is_number, row.values()))


def _by_node(row: Cells, columns: Cells, place: str, lined_up: bool) -> Iterator[tuple[str, str]]:
    """Each cell with the node above it. In text that is lined up, that node's name must end above the cell."""
    seen = set()
    for end, cell in row.items():
        start = end - len(cell) + 1 if lined_up else end
        above = [columns[column] for column in range(start, end + 1) if column in columns]
        if len(above) != 1 or above[0] in seen:
            raise BadInput(
                f"{place}, column {start if lined_up else end + 1}: {cell!r:.40} stands under no receiver of its own. "
                "Line it up with the end of its node's name in the header."
            )
        seen.add(above[0])
        yield above[0], cell
