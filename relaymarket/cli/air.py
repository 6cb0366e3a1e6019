"""`relaymarket air`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from relaymarket.cli.scenario_flags import NoiseFlag, PowerDbFlag, PowerDbmFlag, PowerFlag, power_overrides


def command(
    file: Annotated[str, Argument(metavar="FILE", help="A scenario, or the name of a bundled example.")],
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
    power: PowerFlag = None,
    power_db: PowerDbFlag = None,
    power_dbm: PowerDbmFlag = None,
    noise_dbm: NoiseFlag = None,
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
    overrides = power_overrides(power, power_db, power_dbm, noise_dbm)
    scenario = load(file, overrides | {key: value for key, value in given.items() if value is not None})
    with stop_on_signals() as stop, Air(scenario, bind, keys, insecure) as air:
        air.serve(stop)
