"""A scenario at one value of the key that a study varies."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from protocol.errors import BadInput
from relaymarket.scenario import Scenario, load
from relaymarket.study.values import Value

log = logging.getLogger("relaymarket.study")


@dataclass(frozen=True)
class Setting:
    value: Value
    scenario: Scenario
    seed: int


def read_settings(
    path: Path, key: str, values: Sequence[Value], overrides: Mapping[str, object], seed: int | None = None
) -> list[Setting]:
    """Loads the scenario at every value, so that a bad one is refused before any work. The seed defaults to its own."""
    if key in overrides or (key == "fading.seed" and seed is not None):
        raise BadInput(f"{key} is both varied and fixed by another flag. Leave that flag out.")
    settings = []
    for value in values:
        scenario = load(path, {**overrides, key: value})
        settings.append(Setting(value, scenario, scenario.seed if seed is None else seed))

    if not settings[0].scenario.varies:
        log.warning("The channels of %s never change, so every trial is the same. [fading] makes them random.", path)
    if key == "rounds" and not settings[0].scenario.follows_trace:
        log.warning("rounds changes no mean: a study draws --trials rounds, however long a run would be.")
    if key == "fading.correlation" and settings[0].scenario.reprice_every == 1:
        log.warning("fading.correlation changes no mean while every price is fresh. Try --reprice-every 5.")
    return settings
