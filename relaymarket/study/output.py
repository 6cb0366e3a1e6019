"""A study's rows as a table, and its progress."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress
from rich.table import Column, Table
from rich.text import Text

from protocol.text import counted, plain
from relay_game import SCHEMES
from relaymarket.cli.output import results
from relaymarket.study.sweep import Row, column


@contextmanager
def progress_bar(what: str, total: float = 1, hidden: bool = False) -> Iterator[Callable[[float], None]]:
    """A function that advances a bar on standard error, if that is a terminal. The bar leaves no trace."""
    console = Console(stderr=True)
    hidden = hidden or not console.is_terminal
    with Progress(console=console, transient=True, redirect_stdout=False, disable=hidden) as progress:
        task = progress.add_task(what, total=total)
        yield lambda done: progress.advance(task, done)


def print_table(rows: Sequence[Row], keys: Sequence[str]) -> None:
    """The means, and below them any differences."""
    measures = [measure for measure in rows[0] if f"{measure}_se" in rows[0] and not measure.endswith("_diff")]
    if all(row["profit"] == row["revenue"] for row in rows):
        measures.remove("profit")
    if not any(row["rejected"] for row in rows if row["scheme"] not in SCHEMES):
        measures.remove("rejected")
    console = Console(file=results(), width=1000)  # a narrow terminal wraps the lines, and cuts no number short
    console.print(_table(rows, keys, measures))
    if differences := [f"{measure}_diff" for measure in measures if f"{measure}_diff" in rows[0]]:
        console.print("", _table(rows, keys, differences))
    if any("(" in with_error(row[name], row[f"{name}_se"]) for row in rows for name in measures):
        console.print("In brackets: the standard error, in units of the last digit.", highlight=False)
    for row in rows:
        if row.get("unsettled"):
            point = ", ".join(f"{key} = {value}" for key, value in zip(keys, _values(row), strict=True))
            said = f"{point}, {row['scheme']}: {counted(row['unsettled'], 'trial', ',')} did not settle"
            console.print(Text(plain(f"{said}. The means count the last pass.")))
    for name, scheme in SCHEMES.items():
        if not scheme.voluntary and column(rows, name, "scheme"):
            console.print(f"{name} hands out power that nobody would buy, so only its rates compare.", highlight=False)


def _table(rows: Sequence[Row], keys: Sequence[str], measures: list[str]) -> Table:
    headings = [*(Column(Text(plain(key)), justify="right") for key in keys), Column("scheme")]
    headings += [Column(Text(plain(measure.replace("_", " "))), justify="right") for measure in measures]
    table = Table(*headings, box=None, pad_edge=False)
    for row in rows:
        numbers = [with_error(row[measure], row[f"{measure}_se"]) for measure in measures]
        table.add_row(*(Text(plain(str(cell))) for cell in (*_values(row), row["scheme"])), *numbers)
    return table


def _values(row: Row) -> list[object]:
    return list(row["vary"].values()) if "vary" in row else [row["value"]]


def flat(row: Row) -> Row:
    """For CSV, with a column for each key of `vary`."""
    keys = {f"vary.{key}": value for key, value in row.get("vary", {}).items()}
    return {"value": row["value"], **keys} | {name: cell for name, cell in row.items() if name != "vary"}


def with_error(mean: float | None, error: float | None) -> str:
    """0.4041(17) for 0.4041 ± 0.0017, or six digits alone where the error is unknown or below them."""
    if mean is None:
        return "-"
    if error is None or error <= 1e-6 * abs(mean):
        return f"{mean:.6g}"
    last = math.floor(math.log10(float(f"{error:.1e}"))) - 1
    digits = f"({error / 10.0**last:.0f})"
    if -7 <= last <= 0:
        return f"{mean:.{-last}f}{digits}"
    exponent = math.floor(math.log10(max(abs(mean), error)))
    return f"{mean / 10.0**exponent:.{exponent - last}f}{digits}e{exponent}"
