"""`relaymarket demo`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from protocol.limits import MAX_USERS
from protocol.program.exit import CHECK_FAILED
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
    SeedFlag,
    power_overrides,
    scenario_overrides,
)
from relaymarket.demo.plan import Cheat


def command(
    file: Annotated[
        Path | None, Argument(metavar="FILE", help="A scenario, a users CSV, or the name of an example.")
    ] = None,
    users: Annotated[
        int | None, Option(metavar="N", min=1, max=MAX_USERS, help="This many users; without FILE, under fading.")
    ] = None,
    rounds: RoundsFlag = None,
    price: PriceFlag = None,
    power: PowerFlag = None,
    power_db: PowerDbFlag = None,
    power_dbm: PowerDbmFlag = None,
    noise_dbm: NoiseFlag = None,
    reprice_every: RepriceEveryFlag = None,
    seed: SeedFlag = None,
    interval: Annotated[float, Option(metavar="S", help="Seconds from the start of a round to the next.")] = 0.0,
    deadline: Annotated[
        float | None, Option(metavar="S", help="Seconds allowed for each answer.  [default: 2, more for many users]")
    ] = None,
    processes: Annotated[
        int | None, Option(metavar="M", min=1, help="Share M processes among the users.  [default: one each]")
    ] = None,
    insecure: Annotated[bool, Option("--insecure", help="Run without keys.")] = False,
    cheat: Annotated[Cheat | None, Option(help="Make the relay misbehave.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Keep the run in this new folder.")] = None,
    json: JsonFlag = False,
) -> None:
    """Run a relay and its users as processes on this machine.

    Without FILE it runs the paper's static network.

    \b
    Examples:
      relaymarket demo --users 5 --price 0.5x --out runs/first
      relaymarket demo --cheat short-grant
    """
    from relaymarket.demo.launch import run_demo
    from relaymarket.runs.round_table import print_round
    from relaymarket.scenario import example, load

    overrides = scenario_overrides(price, rounds, seed, reprice_every)
    overrides |= power_overrides(power, power_db, power_dbm, noise_dbm)
    overrides |= {"users": users} if users else {}
    scenario = load(file or example("fading" if users else "static"), overrides)
    show = print_json if json else print_round
    if not run_demo(scenario, show, interval, deadline, processes, not insecure, cheat, out):
        raise Exit(CHECK_FAILED)
