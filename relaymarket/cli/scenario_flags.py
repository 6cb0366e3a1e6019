"""The flags that override a scenario, for every command that runs one."""

from typing import Annotated

import typer

from protocol.errors import BadInput
from relay_game import SCHEMES

PriceFlag = Annotated[
    str | None,
    typer.Option(
        "--price",
        metavar="POLICY",
        help="optimal, clearing, a number, a multiple of the optimal such as 0.5x, or FILE.py:NAME.",
    ),
]
SchemeFlag = Annotated[
    str | None,
    typer.Option("--scheme", metavar="SCHEME", help=f"How the power is shared: {', '.join(SCHEMES)}, or FILE.py:NAME."),
]
PowerFlag = Annotated[float | None, typer.Option("--power", metavar="P", help="The relay's budget.")]
PowerDbFlag = Annotated[float | None, typer.Option("--power-db", metavar="DB", help="The budget in dB over the noise.")]
PowerDbmFlag = Annotated[
    float | None, typer.Option("--power-dbm", metavar="DBM", help="The budget in dBm, where there is a noise floor.")
]
NoiseFlag = Annotated[
    float | None, typer.Option("--noise-dbm", metavar="DBM", help="The noise floor. With it, powers are in mW.")
]
RoundsFlag = Annotated[
    int | None,
    typer.Option("--rounds", metavar="R", min=1, help="By default a trace's length, 10 under fading, and otherwise 1."),
]
SeedFlag = Annotated[int | None, typer.Option("--seed", metavar="S", min=0, help="The seed of the fading.")]
RepriceEveryFlag = Annotated[
    int | None,
    typer.Option("--reprice-every", metavar="N", min=1, help="Hold each price for N rounds while the channels move."),
]
SetFlag = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the scenario. May be repeated.")
]
JobsFlag = Annotated[
    int | None,
    typer.Option("--jobs", metavar="N", min=1, max=1024, help="Use at most N processes; by default, every core."),
]


def scenario_overrides(
    price: str | None = None, rounds: int | None = None, seed: int | None = None, reprice_every: int | None = None
) -> dict[str, object]:
    """The flags that were given, as overrides for `scenario.load`."""
    keys = {"relay.price": price, "rounds": rounds, "fading.seed": seed, "relay.reprice_every": reprice_every}
    return {key: value for key, value in keys.items() if value is not None}


def power_overrides(
    power: float | None, power_db: float | None, power_dbm: float | None, noise_dbm: float | None
) -> dict[str, object]:
    keys = {"relay.power": power, "relay.power_db": power_db, "relay.power_dbm": power_dbm}
    given: dict[str, object] = {key: value for key, value in keys.items() if value is not None}
    if len(given) > 1:
        raise BadInput("--power, --power-db and --power-dbm each state the relay's budget. Give only one.")
    return given if noise_dbm is None else {**given, "noise_dbm": noise_dbm}
