"""Standard output, which a command keeps for its results: text, JSON Lines and CSV.

Print a result with this module. Inside a command, a plain `print` goes to standard error.
"""

import csv
import json
import os
import sys
from collections.abc import Collection, Iterable, Mapping
from io import StringIO, TextIOWrapper
from typing import Any, TextIO

import msgspec

from protocol.errors import BadInput
from protocol.text import plain

_kept: TextIO | None = None


def keep_output_for_results(flags: dict[str, Any]) -> None:
    """From now on only `results()` reaches standard output, and whatever else is printed goes to standard error.

    The descriptor itself is moved, so this holds for a researcher's rule, for C code and for child processes alike.
    """
    global _kept
    if _kept or not isinstance(sys.stdout, TextIOWrapper):
        return
    descriptor = os.dup(1)
    os.dup2(2, 1)
    sys.stdout.reconfigure(line_buffering=True)
    _kept = os.fdopen(descriptor, "w", buffering=1, encoding=sys.stdout.encoding, errors="backslashreplace")
    # Whoever writes --trace /dev/stdout means the output that the command was started with.
    for flag, value in flags.items():
        if str(value) == "/dev/stdout":
            flags[flag] = type(value)(f"/dev/fd/{descriptor}")


def results() -> TextIO:
    """The standard output that the program was started with. Like `sys.stdout`, it is None if that was closed."""
    return _kept or sys.stdout


def require_output(flag: str) -> None:
    if results() is None:
        raise BadInput(f"standard output is closed, so {flag} has nowhere to print. Redirect it to a file.")


def print_text(text: str) -> None:
    print(text, file=results(), flush=True)


def json_line(row: object) -> str:
    """One line of ASCII, which cannot drive a terminal. msgspec writes floats many times faster than json."""
    line = msgspec.json.format(msgspec.json.encode(row, enc_hook=lambda scalar: scalar.item()), indent=0).decode()
    return line if line.isascii() else json.dumps(json.loads(line))


def print_json(row: object) -> None:
    require_output("--json")
    results().write(f"{json_line(row)}\n")
    results().flush()


def print_csv(rows: Iterable[Mapping[str, Any]], columns: Collection[str]) -> None:
    require_output("--csv")
    if isinstance(output := results(), TextIOWrapper):
        output.reconfigure(encoding="utf-8")
    write_csv(rows, columns, output)


def write_csv(rows: Iterable[Mapping[str, Any]], columns: Collection[str], file: TextIO) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(columns)
    for row in rows:
        writer.writerow(_safe_cells(row.get(column, "") for column in columns))


def csv_line(cells: Iterable[Any]) -> str:
    """A row as `write_csv` writes it, without the end of the line."""
    line = StringIO()
    csv.writer(line, lineterminator="").writerow(_safe_cells(cells))
    return line.getvalue()


def _safe_cells(cells: Iterable[Any]) -> Iterable[Any]:
    return (_spreadsheet_cell(plain(cell)) if isinstance(cell, str) else cell for cell in cells)


def _spreadsheet_cell(text: str) -> str:
    """The text, behind an apostrophe if a spreadsheet would run it as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@", "'")) else text
