"""A ledger's rounds as flat rows and as each user's totals."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence

from protocol.text import plain
from relay_node.records import Round
from relaymarket.cli.output import results, spreadsheet_cell
from relaymarket.results.rows import Row

ROUND_COLUMNS = (
    *("round", "time", "budget", "price", "clearing_price", "k", "sold", "revenue"),
    *("name", "a", "b", "ideal", "grant", "payment", "verdict", "transmit", "charged", "rule", "reason"),
)
TOTAL_COLUMNS = "name", "rounds", "accepted", "rejected", "silent", "grant", "payment"


def flat_rows(rounds: Iterable[Round]) -> Iterator[Row]:
    """A row for each user in each round; a round without users gets one too."""
    for record in rounds:
        row = record.as_row()
        yield from ({**row, **user} for user in row["users"] or [{}])


def totals(rounds: Iterable[Round]) -> list[Row]:
    """`grant` and `payment` add up what was accepted."""
    users: dict[str, Row] = {}
    for record in rounds:
        for entry in record.users:
            if entry.name not in users:
                users[entry.name] = {**dict.fromkeys(TOTAL_COLUMNS, 0), "name": entry.name}
            total = users[entry.name]
            total["rounds"] += 1
            total[entry.verdict] += 1
            total["grant"] += entry.transmit
            total["payment"] += entry.charged
    return [users[name] for name in sorted(users)]


def print_csv(rows: Iterable[Row], columns: Sequence[str]) -> None:
    if isinstance(output := results(), io.TextIOWrapper):
        output.reconfigure(encoding="utf-8")
    writer = csv.writer(output, lineterminator="\n")
    writer.writerow(columns)
    for row in rows:
        cells = (row.get(column, "") for column in columns)
        writer.writerow(spreadsheet_cell(plain(cell)) if isinstance(cell, str) else cell for cell in cells)


def print_totals(rows: Iterable[Row]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    figures = TOTAL_COLUMNS[1:]
    headings = (Column(column, justify="right", no_wrap=True) for column in figures)
    table = Table(Column("user", overflow="fold"), *headings, box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        cells = (f"{row[column]:.6g}" if isinstance(row[column], float) else str(row[column]) for column in figures)
        table.add_row(Text(plain(row["name"])), *cells)
    Console(file=results()).print(table)
