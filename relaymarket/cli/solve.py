"""`relaymarket solve`."""

from pathlib import Path
from typing import Annotated

import typer

from protocol.errors import BadInput
from relaymarket.cli.app import JsonFlag
from relaymarket.cli.output import print_json
from relaymarket.cli.scenario_flags import (
    NoiseFlag,
    PowerDbFlag,
    PowerDbmFlag,
    PowerFlag,
    PriceFlag,
    RepriceEveryFlag,
    RoundsFlag,
    SchemeFlag,
    SeedFlag,
    SetFlag,
    power_overrides,
    scenario_overrides,
)


def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A scenario (TOML), a users table (CSV), or an example's name.")
    ],
    price: PriceFlag = None,
    power: PowerFlag = None,
    power_db: PowerDbFlag = None,
    power_dbm: PowerDbmFlag = None,
    noise_dbm: NoiseFlag = None,
    scheme: SchemeFlag = None,
    rounds: RoundsFlag = None,
    seed: SeedFlag = None,
    reprice_every: RepriceEveryFlag = None,
    fixed: SetFlag = None,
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
    from relaymarket.results.solved_rounds import ROUND_COLUMNS, USER_COLUMNS, flat_rows, solved_rounds
    from relaymarket.scenario import load
    from relaymarket.study.values import read_set

    if csv and json:
        raise BadInput("--csv and --json both print to standard output. Give only one.")
    overrides = dict(map(read_set, fixed or [])) | scenario_overrides(price, rounds, seed, reprice_every)
    overrides |= power_overrides(power, power_db, power_dbm, noise_dbm)
    if scheme is not None:
        overrides["relay.scheme"] = scheme
    rows = solved_rounds(load(file, overrides))
    if csv:
        from relaymarket.results.statements import print_csv

        print_csv(flat_rows(rows), ROUND_COLUMNS + USER_COLUMNS)
    else:
        for row in rows:
            (print_json if json else print_round)(row)
