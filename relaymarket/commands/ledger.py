"""`relaymarket ledger`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from protocol.errors import BadInput
from protocol.program.output import print_json
from relaymarket.commands import JsonFlag


def command(
    file: Annotated[Path, Argument(metavar="FILE", help="A ledger, or a run's folder.")],
    totals: Annotated[bool, Option("--totals", help="Print each user's totals, not the rounds.")] = False,
    after: Annotated[int, Option(metavar="ROUND", min=0, help="Only the rounds after this one.")] = 0,
    csv: Annotated[bool, Option("--csv", help="Print CSV, a row for each user in each round.")] = False,
    json: JsonFlag = False,
) -> None:
    """Print the settled rounds. The relay may be running.

    \b
    Example:
      relaymarket ledger runs/monday/ledger.sqlite --totals --csv
    """
    from relay_node.ledger.reader import LedgerReader
    from relaymarket.runs import statements
    from relaymarket.runs.folder import RunFolder

    if csv and json:
        raise BadInput("give --csv or --json, not both.")
    with LedgerReader(RunFolder.open(file).ledger if file.is_dir() else file) as ledger:
        rounds = ledger.rounds(min(after, last := ledger.last_number()), last)
        if json:
            for row in statements.totals(rounds) if totals else (record.as_row() for record in rounds):
                print_json(row)
        elif csv and totals:
            statements.print_csv(statements.totals(rounds), statements.TOTAL_COLUMNS)
        elif csv:
            statements.print_csv(statements.flat_rows(rounds), statements.ROUND_COLUMNS)
        elif totals:
            statements.print_totals(statements.totals(rounds))
        else:
            from relaymarket.runs.round_table import print_round

            for record in rounds:
                print_round(record.as_row())
