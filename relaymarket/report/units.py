"""What a run's powers and prices are measured in. The ledger does not say, but the scenario beside it does."""

from typing import NamedTuple

import msgspec

from relaymarket.runs.folder import RunFolder


class Units(NamedTuple):
    power: str = "relay's unit"
    price: str = "SNR per unit of power"


def units_of(folder: RunFolder) -> Units:
    try:
        scenario = msgspec.toml.decode(folder.scenario.read_bytes())
    except (OSError, ValueError, msgspec.DecodeError, RecursionError):
        return Units()
    return Units("mW", "SNR per mW") if "noise_dbm" in scenario else Units("× noise power")
