"""Finds whether the rows of a link matrix send or receive."""

import logging
import re
from pathlib import Path

from relaymarket.readers.section import Section
from relaymarket.readers.traces.link_columns import RECEIVERS, SENDERS
from relaymarket.readers.traces.matrix_layout import FIXED_WIDTH, Layout, cells_of

log = logging.getLogger("relaymarket.scenario")

_ROLE = re.compile(
    rf"(?<![^\W\d_])(?:(?P<senders>{'|'.join(SENDERS)}|send\w*|transmit\w*|[ée]m+ett\w+|emisor|zender|von|de)s?"
    rf"|(?P<receivers>{'|'.join(RECEIVERS)}|recv|rec[ei]+v\w*|listener|empf\w+|r[ée]cept\w+|ricev\w+|ontvanger|nach)s?)"
    r"(?![^\W\d_])|(?P<sending>发送|发射|送信|송신|передат)|(?P<receiving>接收|受信|수신|при[её]м)"
)
# "Rx power" names what was measured, and says nothing of who measured it.
_QUANTITY = re.compile(r"\b(?:[rt]x|received?|transmit(?:ted)?)[ _-]?(?:power|pwr|signal|level|strength|rssi|dbm?)\b")
_AXES = {
    "rows": r"\b(?:rows?|lines?|zeilen?|lignes?|filas?|righe|rijen|строк\w*)\b|行",
    "columns": r"\b(?:columns?|cols?|spalten?|colonnes?|columnas?|kolommen|столб\w*)\b|列",
}
_FILLER = re.compile(r"\b(?:are|is|the|an?|in|per|by|as|at|along|on|each|for|nodes?|ids?|index|i|j|sind|sont|en)\b")
_OTHER = {"senders": "receivers", "receivers": "senders"}
_NAMES_A_DIRECTION = re.compile(r"\w\s*[\\/\u27cd\u2572]\s*\w|^(heard|seen|measured) (by|at)$", re.IGNORECASE)
_REMEDY = 'Rows are taken as senders. Write rows = "senders" or rows = "receivers" under [trace].'


def rows_are_senders(path: Path, head: list[str], layout: Layout, remarks: list[str], section: Section) -> bool:
    """As `rows` says; or else as the corner, a label, a title or a remark below the header says; or else yes."""
    if (stated := section.text("rows")) is not None:
        if not (roles := _roles(stated)):
            raise section.error("rows", f'{stated!r:.40} will not do. Write "senders" or "receivers".')
        return roles[0] == "senders"
    said = {*(_from_row_label(head, layout) or _from_corner(layout.corner)), *_from_column_label(head, layout)}
    for title in *head[: layout.header], *remarks:
        said.update(_from_title(title[:500]))
    if len(said) > 1:
        log.warning("%s: its corner and its titles disagree on whether rows send or receive. %s", path, _REMEDY)
    if not said and _NAMES_A_DIRECTION.search(layout.corner):
        log.warning("%s: the corner %.40r is not understood. %s", path, layout.corner, _REMEDY)
    return said != {"receivers"}


def _words(text: str) -> str:
    """In lower case, with RxNode as two words, and without the names of quantities."""
    return _QUANTITY.sub(" ", re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)", " ", text).lower())


def _role(found: re.Match[str]) -> str:
    return "senders" if str(found.lastgroup).startswith("send") else "receivers"


def _roles(text: str) -> list[str]:
    return [_role(found) for found in _ROLE.finditer(_words(text))]


def _from_row_label(head: list[str], layout: Layout) -> list[str]:
    """A lone word below the corner, where pandas prints the name of its index."""
    below = cells_of("".join(head[layout.header + 1 : layout.header + 2]), layout.delimiter)
    return _roles(*below.values())[:1] if len(below) == 1 else []


def _from_column_label(head: list[str], layout: Layout) -> list[str]:
    """A lone word above the columns, as in a spreadsheet's merged cell."""
    above = cells_of(head[layout.header - 1], layout.delimiter) if layout.header else {}
    labels = set(above.values())
    if len(labels) != 1 or min(above) < min(layout.columns):
        return []
    if layout.delimiter == FIXED_WIDTH and not head[layout.header - 1].startswith(" "):
        return []
    [label] = labels
    return [_OTHER[role] for role in _roles(label)[:1]] if len(label.split()) <= 2 else []


def _from_corner(corner: str) -> list[str]:
    """The first word of Rx\\Tx is for the rows, unless an arrow or a word such as "columns" says otherwise."""
    roles = _roles(corner)[:1]
    corner = re.sub(r"\(\s*rows?\s*\)|\brows?\b", "↓", re.sub(r"\bcol(umn)?s?\b", "→", corner.lower()))
    points_along_first = re.search(r"[→>].*[↓▼]", corner) or (len(_roles(corner)) == 1 and re.search("[→>]", corner))
    return [_OTHER[role] for role in roles] if points_along_first else roles


def _from_title(title: str) -> list[str]:
    """What the rows are, by a title such as "columns: tx", "receivers in rows" or "RSSI[rx][tx]"."""
    text = _words(title)
    if indexes := re.search(r"\w\[([^\]]+)\]\[([^\]]+)\]|\w[\[(]([^,()]+),([^,()]+)[\])]", text):
        first, second = (_roles(index) for index in indexes.groups() if index)
        if len(first) == len(second) == 1 and first != second:
            return first
    if re.search(r"\bi(, ?|\]\[)j\b", text):
        text = re.sub(r"\b(from|to) j\b", r"\1 column", re.sub(r"\b(from|to) i\b", r"\1 row", text))
    return [role for clause in re.split(r"[,;.]", text) for role in _from_clause(clause)]


def _from_clause(clause: str) -> list[str]:
    """Pairs each axis with the role next to it. Only small words and signs may stand between the two."""
    terms = [(found.span(), _role(found)) for found in _ROLE.finditer(clause)]
    terms += [(found.span(), axis) for axis, words in _AXES.items() for found in re.finditer(words, clause)]
    terms.sort()
    said = []
    while len(terms) > 1:
        ((_, end), first), ((start, stop), second) = terms[:2]
        between = clause[end:start]
        are_adjacent = not re.search(r"\w", _FILLER.sub("", between))
        is_prose = clause[start:stop] in ("to", "from", "de") and not between.strip()  # as in "lines to ignore"
        if are_adjacent and not is_prose and (first in _AXES) != (second in _AXES):
            axis, role = (first, second) if first in _AXES else (second, first)
            said.append(role if axis == "rows" else _OTHER[role])
            del terms[:2]
        else:
            del terms[0]
    return said
