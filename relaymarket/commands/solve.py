"""`relaymarket solve`."""

from pathlib import Path
from typing import Annotated

import typer

from protocol.program.output import print_json
from relaymarket.commands import JsonFlag
from relaymarket.commands.scenario_flags import (
    NoiseFlag,
    PowerDbFlag,
    PowerDbmFlag,
    PowerFlag,
    PriceFlag,
    RepriceEveryFlag,
    RoundsFlag,
    SchemeFlag,
    SeedFlag,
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
    json: JsonFlag = False,
) -> None:
    """Compute each round of a scenario, without a network.

    \b
    Example:
      relaymarket solve static --price 0.5x
      relaymarket solve users.csv --power-db 15 --scheme even --json
    """
    from relaymarket.runs.round_table import print_round
    from relaymarket.runs.solved_rounds import solved_rounds
    from relaymarket.scenario import load

    overrides = scenario_overrides(price, rounds, seed, reprice_every)
    overrides |= power_overrides(power, power_db, power_dbm, noise_dbm)
    for row in solved_rounds(load(file, overrides), scheme):
        (print_json if json else print_round)(row)
