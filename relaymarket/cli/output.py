"""What a program prints: JSON Lines, and cells for spreadsheets."""

import json
import sys

import msgspec

from protocol.errors import BadInput


def json_line(row: object) -> str:
    """One line of ASCII, which cannot drive a terminal. msgspec writes floats many times faster than json."""
    line = msgspec.json.format(msgspec.json.encode(row, enc_hook=lambda scalar: scalar.item()), indent=0).decode()
    return line if line.isascii() else json.dumps(json.loads(line))


def print_json(row: object) -> None:
    if sys.stdout is None:
        raise BadInput("standard output is closed, so --json has nowhere to print. Redirect it to a file.")
    sys.stdout.write(f"{json_line(row)}\n")
    sys.stdout.flush()


def spreadsheet_cell(text: str) -> str:
    """The text, behind an apostrophe if a spreadsheet would run it as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@", "'")) else text
