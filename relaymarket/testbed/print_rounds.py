"""Prints a ledger's rounds after the given one as JSON Lines, on a relay's host, which has no Typer or Rich."""

import sys
from pathlib import Path

import msgspec

from relay_node.ledger.reader import LedgerReader
from relaymarket.cli.exit import run
from relaymarket.cli.output import print_json
from relaymarket.results.rows import RoundRow


def _print_rounds() -> None:
    with LedgerReader(Path(sys.argv[1])) as ledger:
        for record in ledger.rounds(after=int(sys.argv[2])):
            print_json(msgspec.to_builtins(RoundRow.of(record)))


if __name__ == "__main__":
    run(_print_rounds)
