"""What a report takes from the scenario in a run's folder. It reads only the text, and no file that this names."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec

from relaymarket.results.folder import RunFolder


class Units(NamedTuple):
    power: str = "relay's unit"
    value: str = "SNR"  # Payments are in this too.

    @property
    def price(self) -> str:
        return f"{self.value} per {'mW' if self.power == 'mW' else 'unit of power'}"


def stored_settings(folder: RunFolder) -> dict[str, Any]:
    """The scenario's values by keys such as `relay.price`; none if it cannot be read."""
    try:
        return dict(_flattened(msgspec.toml.decode(folder.scenario.read_bytes())))
    except OSError, ValueError, msgspec.DecodeError, RecursionError:
        return {}


def _flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, list) and value and all(isinstance(part, dict) for part in value):
            yield f"{prefix}{key}", len(value)
            value = {str(part.get("name", place)): part for place, part in enumerate(value, 1)}
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def units_of(settings: dict[str, Any]) -> Units:
    """A ledger does not say what its powers are measured in."""
    if not settings:
        return Units()
    return Units("mW") if "noise_dbm" in settings else Units("× noise power")
