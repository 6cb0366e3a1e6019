"""`relaymarket paper`."""

from pathlib import Path
from typing import Annotated

import typer

from relaymarket.cli.app import JsonFlag
from relaymarket.cli.output import print_json, print_text
from relaymarket.cli.scenario_flags import JobsFlag


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the page, the figures and their data.")],
    trials: Annotated[
        int, typer.Option(metavar="T", min=2000, max=2_000_000, help="Draws for each point under fading.")
    ] = 50_000,
    seed: Annotated[int, typer.Option(metavar="S", min=0, help="The seed of the draws.")] = 0,
    jobs: JobsFlag = None,
    json: JsonFlag = False,
) -> None:
    """Reproduce the paper's simulations, and judge each of its claims.

    \b
    Example:
      relaymarket paper --out paper
    """
    from relaymarket.paper.reproduce import PAGE, reproduce

    for claim in reproduce(out, trials, seed, jobs):
        if json:
            print_json(claim)
        else:
            print_text(f"{claim['verdict']:8} {claim['paper']}\n{'':8}   {claim['computed']}")
    if not json:
        print_text(f"\nThe page, with every figure: {out / PAGE}")
