"""A ledger's rounds as flat rows and as each user's totals."""

from collections.abc import Iterable, Iterator
from typing import Any

from protocol.text import plain
from relaymarket.cli.output import results
from relaymarket.results.rows import RoundRow

Cells = dict[str, Any]  # One line of a table, by column.

ROUND_COLUMNS = (
    *("round", "time", "budget", "price", "clearing_price", "k", "sold", "revenue"),
    *("name", "a", "b", "ideal", "grant", "payment", "verdict", "transmit", "charged", "rule", "reason"),
    *("profit", "d", "weight"),
)
TOTAL_COLUMNS = "name", "rounds", "accepted", "rejected", "silent", "grant", "payment"


def flat_rows(rounds: Iterable[RoundRow]) -> Iterator[Cells]:
    """A line for each user in each round; a round without users gets one too."""
    for row in rounds:
        fields = row.as_json()
        yield from (fields | user for user in fields["users"] or [{}])


def totals(rounds: Iterable[RoundRow]) -> list[Cells]:
    """`grant` and `payment` add up what was accepted."""
    users: dict[str, Cells] = {}
    for row in rounds:
        for user in row.users:
            if user.name not in users:
                users[user.name] = {**dict.fromkeys(TOTAL_COLUMNS, 0), "name": user.name}
            total = users[user.name]
            total["rounds"] += 1
            total[user.verdict or "accepted"] += 1
            total["grant"] += user.transmit
            total["payment"] += user.charged
    return [users[name] for name in sorted(users)]


def print_totals(rows: Iterable[Cells]) -> None:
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
