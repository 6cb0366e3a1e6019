"""Gives the sheets of an Excel or OpenDocument workbook as lines of CSV, for the reader of tables."""

import csv
import io
import logging
from pathlib import Path

from protocol.errors import BadInput
from relaymarket.readers.files.isolated import read_isolated
from relaymarket.readers.files.text import MIB

log = logging.getLogger(__name__)

MAX_WORKBOOK = 64 * MIB  # Both before and after unpacking.
MAX_CELLS = 2_000_000  # In all sheets, each counted from A1 to its last row and column with a value.

_REMEDY = (
    f"A workbook may have {MAX_CELLS:,} cells and {MAX_WORKBOOK // MIB} MiB after unpacking, and no password. "
    "Save the users' sheet alone, or as CSV."
)


def read_sheets(path: Path) -> dict[str, list[str]]:
    """The visible sheets by name. A line's number is that of its row."""
    if path.stat().st_size > MAX_WORKBOOK:
        raise BadInput(f"{path} is too large. {_REMEDY}")
    book = read_isolated(
        "workbook", path, memory=512 * MIB, remedy=_REMEDY, most_bytes=MAX_WORKBOOK, most_cells=MAX_CELLS
    )
    if book["looks_deleted"]:
        log.warning("%s has hidden rows or struck-out text, read like any other. Delete a user to leave it out.", path)
    return {name: _as_csv(rows) for name, rows in book["sheets"].items()}


def _as_csv(rows: list[list[str]]) -> list[str]:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return io.StringIO(text.getvalue().replace("\0", "\ufffd"), newline="\n").readlines()
