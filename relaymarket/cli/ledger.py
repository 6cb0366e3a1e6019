"""`relaymarket ledger`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from protocol.errors import BadInput
from protocol.text import counted, plain
from relaymarket.cli.app import JsonFlag
from relaymarket.cli.output import print_csv, print_json, print_text


def command(
    file: Annotated[Path, Argument(metavar="FILE", help="A ledger, or a run's folder.")],
    totals: Annotated[bool, Option("--totals", help="Print each user's totals, not the rounds.")] = False,
    after: Annotated[int, Option(metavar="ROUND", min=0, help="Only the rounds after this one.")] = 0,
    csv: Annotated[bool, Option("--csv", help="Print CSV, a row for each user in each round.")] = False,
    copy: Annotated[
        Path | None, Option(metavar="FILE", help="Print no rounds, but copy the whole ledger to this new file.")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Print the settled rounds, or copy them. The relay may be running.

    \b
    Examples:
      relaymarket ledger runs/monday/ledger.sqlite --totals --csv
      relaymarket ledger runs/monday --copy backup/ledger.sqlite
    """
    from relay_node.ledger.reader import LedgerReader
    from relaymarket.results import statements
    from relaymarket.results.folder import RunFolder
    from relaymarket.results.ledger_copy import copy_ledger
    from relaymarket.results.rows import RoundRow

    if csv and json:
        raise BadInput("give --csv or --json, not both.")
    if copy and (totals or after or csv):
        raise BadInput("--copy copies the whole ledger. Leave out --totals, --after and --csv.")
    with LedgerReader(RunFolder.open(file).ledger if file.is_dir() else file) as ledger:
        if copy:
            _print_copied(copy_ledger(ledger, copy), json)
            return
        last = ledger.last_number()
        rounds = map(RoundRow.of, ledger.rounds(min(after, last), last))
        if json:
            for line in statements.totals(rounds) if totals else map(RoundRow.as_json, rounds):
                print_json(line)
        elif csv and totals:
            print_csv(statements.totals(rounds), statements.TOTAL_COLUMNS)
        elif csv:
            print_csv(statements.flat_rows(rounds), statements.ROUND_COLUMNS)
        elif totals:
            statements.print_totals(statements.totals(rounds))
        else:
            from relaymarket.results.round_table import print_round

            for row in rounds:
                print_round(row)


def _print_copied(path: Path, json: bool) -> None:
    from relay_node.ledger.reader import LedgerReader

    with LedgerReader(path) as copied:
        rounds = copied.last_number()
    if json:
        print_json({"copy": str(path), "rounds": rounds})
    else:
        print_text(plain(f"Copied {counted(rounds, 'round')} to {path}."))
