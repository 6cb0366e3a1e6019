"""Link matrices: a row for each transmitter, a column for each receiver, in fixed-width text or as a table."""

import re
from collections.abc import Collection, Iterator
from itertools import chain
from pathlib import Path

from protocol.errors import BadInput
from relaymarket.scenario.channels.users import Link
from relaymarket.scenario.files import cells
from relaymarket.scenario.files.table import split

_RULE = re.compile(rf"[-+=|_:,;\"\s\u2500-\u257f{cells.MINUSES}]*")
_CORNER = re.compile(r"\W*(tx\W.{0,8}rx\W*)?", re.IGNORECASE)
_WORD = re.compile(r"[^\s|│]+")

Cells = dict[int, str]  # by column: its index in a table, or where it ends in fixed-width text


def read_link_matrix(
    path: Path, head: list[str], rest: Iterator[str], links: Collection[Link]
) -> tuple[dict[Link, float], set[str]] | None:
    """The wanted links' signal strengths and all the nodes, or None if this is no link matrix."""
    if (header := _find_header(head)) is None:
        return None
    start, delimiter, receivers = header
    if len(set(receivers.values())) < len(receivers):
        raise BadInput(f"{path}, line {start + 1}: a receiver has two columns. Keep one.")
    levels: dict[Link, float] = {}
    senders: dict[str, int] = {}
    for number, line in enumerate(chain(head[start + 1 :], rest), start + 2):
        if _RULE.fullmatch(line) or line.lstrip().startswith("#"):
            continue
        row = _cells(line, delimiter)
        sender = cells.node(row.pop(min(row))) if row and min(row) < min(receivers) else ""
        if not sender.isdigit():
            raise BadInput(f"{path}, line {number}: the row begins with no node's number. Add it, or delete the line.")
        if senders.setdefault(sender, number) != number:
            raise BadInput(f"{path}, line {number}: node {sender} already has line {senders[sender]}. Keep one.")
        heard: set[str] = set()
        for column, cell in row.items():
            receiver = receivers.get(column) if delimiter else _above(receivers, column, len(cell))
            if receiver is None or receiver in heard:
                raise BadInput(
                    f"{path}, line {number}, column {column + 1 if delimiter else column - len(cell) + 1}: "
                    f"{cell!r:.40} stands under no receiver of its own. Line it up with its number in the header."
                )
            heard.add(receiver)
            try:
                level = cells.rssi(cell)
            except ValueError as error:
                raise BadInput(f"{path}, line {number}, column of node {receiver}: {error}") from None
            if (sender, receiver) in links:
                levels[sender, receiver] = level
    if not senders:
        raise BadInput(f"{path} has the header of a link matrix but no rows. Add one for each transmitter.")
    return levels, {*senders, *receivers.values()}


def _find_header(head: list[str]) -> tuple[int, str, Cells] | None:
    """The line with most node numbers, and nothing before them but a corner such as Tx\\Rx."""
    best, most = None, 2
    for start, line in enumerate(head):
        for delimiter in ";", ",", "\t", "":
            if delimiter not in line or (delimiter == "\t" and re.search(r"\d +\d|\t +\d", line)):
                continue
            row = _cells(line, delimiter)
            receivers = {column: cells.node(cell) for column, cell in row.items() if cells.node(cell).isdigit()}
            corner = " ".join(cell for column, cell in row.items() if column not in receivers)
            words_first = all(column in receivers or column < min(receivers, default=0) for column in row)
            if len(receivers) > most and words_first and (_CORNER.fullmatch(corner) or len(row) == len(receivers) + 1):
                best, most = (start, delimiter, receivers), len(receivers)
    return best


def _cells(line: str, delimiter: str) -> Cells:
    if delimiter:
        return {column: cell for column, cell in enumerate(split([line], delimiter)) if cell}
    return {word.end(): word[0] for word in _WORD.finditer(line.expandtabs())}


def _above(receivers: Cells, end: int, length: int) -> str | None:
    """The receiver whose number ends above a word of fixed-width text, if there is just one."""
    above = [receivers[column] for column in range(end - length + 1, end + 1) if column in receivers]
    return above[0] if len(above) == 1 else None
