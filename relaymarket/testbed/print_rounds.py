"""Prints a ledger's rounds after the given one as JSON Lines, on a relay's host, which has no Typer or Rich."""

import sys
from pathlib import Path

from protocol.program.exit import run
from protocol.program.output import print_json
from relay_node.ledger.reader import LedgerReader


def _print_rounds() -> None:
    with LedgerReader(Path(sys.argv[1])) as ledger:
        for record in ledger.rounds(after=int(sys.argv[2])):
            print_json(record.as_row())


if __name__ == "__main__":
    run(_print_rounds)
