"""`relaymarket air`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from relaymarket.cli.scenario_flags import POWER_FLAGS, Overrides, scenario_flags


@scenario_flags(*POWER_FLAGS)
def command(
    file: Annotated[str, Argument(metavar="FILE", help="A scenario, or the name of a bundled example.")],
    overrides: Overrides,
    bind: Annotated[str, Option(metavar="ADDRESS", help="Where to listen. Nodes give it as --air.")] = (
        "tcp://127.0.0.1:5556"
    ),
    keys: Annotated[
        Path | None, Option(metavar="DIR", help="The relay's folder: relay.key and each user's .pub.")
    ] = None,
    insecure: Annotated[bool, Option("--insecure", help="Listen beyond this machine without keys.")] = False,
    seed: Annotated[int | None, Option(metavar="S", min=0, help="The seed of the noise and the fading.")] = None,
    radio: Annotated[
        str | None, Option(metavar="ENGINE", help="numpy or gnuradio: the amplifier of a relay that names none.")
    ] = None,
) -> None:
    """Carry the nodes' samples over a scenario's channels, and add the noise.

    Only this process knows the true channels. It runs until it is stopped.

    \b
    Example:
      relaymarket air strong-links --bind tcp://127.0.0.1:5556
    """
    from relaymarket.cli.signals import stop_on_signals
    from relaymarket.radio.air import Air
    from relaymarket.scenario import load

    given = {"fading.seed": seed, "radio.seed": seed, "radio.engine": radio}
    scenario = load(file, overrides | {key: value for key, value in given.items() if value is not None})
    with stop_on_signals() as stop, Air(scenario, bind, keys, insecure) as air:
        air.serve(stop)
