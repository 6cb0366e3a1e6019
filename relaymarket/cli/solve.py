"""`relaymarket solve`."""

from pathlib import Path
from typing import Annotated

import typer

from protocol.errors import BadInput
from relaymarket.cli.app import JsonFlag
from relaymarket.cli.output import print_csv, print_json
from relaymarket.cli.scenario_flags import Overrides, scenario_flags


@scenario_flags(without=("open_book",))
def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A scenario (TOML), a users table (CSV), or an example's name.")
    ],
    overrides: Overrides,
    csv: Annotated[bool, typer.Option("--csv", help="Print CSV, a row for each user in each round.")] = False,
    json: JsonFlag = False,
) -> None:
    """Compute each round of a scenario, without a network.

    \b
    Example:
      relaymarket solve static --price 0.5x
      relaymarket solve users.csv --power-db 15 --scheme even --json
      relaymarket solve fading --price rules.py:my_price --rounds 1000 --csv
    """
    from relaymarket.results.round_table import print_round
    from relaymarket.results.solved_rounds import COLUMNS, RELAY_COLUMNS, flat_rows, solved_rounds
    from relaymarket.scenario import load

    if csv and json:
        raise BadInput("--csv and --json both print to standard output. Give only one.")
    scenario = load(file, overrides)
    rows = solved_rounds(scenario)
    if csv:
        print_csv(flat_rows(rows), (*COLUMNS, *RELAY_COLUMNS) if scenario.relay_name or scenario.relays else COLUMNS)
    elif json:
        for row in rows:
            print_json(row.as_json())
    else:
        for row in rows:
            print_round(row)
