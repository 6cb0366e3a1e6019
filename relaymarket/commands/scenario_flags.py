"""The flags that override a scenario, for every command that runs one."""

from typing import Annotated

import typer

PriceFlag = Annotated[
    str | None,
    typer.Option(
        "--price", metavar="POLICY", help="optimal, clearing, a number, or a multiple of the optimal such as 0.5x."
    ),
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


def scenario_overrides(
    price: str | None = None, rounds: int | None = None, seed: int | None = None, reprice_every: int | None = None
) -> dict[str, object]:
    """The flags that were given, as overrides for `scenario.load`."""
    keys = {"relay.price": price, "rounds": rounds, "fading.seed": seed, "relay.reprice_every": reprice_every}
    return {key: value for key, value in keys.items() if value is not None}
