"""Reads a channel from the keys that state it, in any of their spellings and units."""

import math
from collections.abc import Collection, Mapping

from protocol.program.values import BadKey, nearest_key, read_number, read_ratio
from user_node.channel import GAINS, SNR_KEYS, Channel

POWER_KEYS = ("power", "power_db", "power_dbm")
GAIN_KEYS = (*GAINS, *(f"{gain}_db" for gain in GAINS))
_UNITS = ("db", "dbm", "dbw", "w", "watt", "watts", "mw", "uw", "kw", "ms", "min")
MAX_DB = 1000  # beyond any radio, and products of such values still fit a double


def read_channel(keys: Mapping[str, object], noise_dbm: object = None) -> Channel:
    """The channel that the keys state: a, b and d, or a power with gains."""
    others = [key for key in (*POWER_KEYS, *GAIN_KEYS) if key in keys]
    if others and not any(key in keys for key in SNR_KEYS):
        to_relay, from_relay, direct = read_gains(keys)
        return Channel.from_gains(read_power(keys, noise_dbm), to_relay, from_relay, direct, read_noise(noise_dbm))
    if others:
        raise BadKey(others[0], "it cannot stand beside a, b or d. Give either a and b, or a power with gains.")
    for key in "a", "b":
        if key not in keys:
            raise BadKey(key, "it is missing. Give a and b, or a power with gain_to_relay and gain_from_relay.")
    return Channel(*(read_number(key, keys.get(key, 0)) for key in SNR_KEYS))


def read_power(keys: Mapping[str, object], noise_dbm: object) -> float:
    """The power in any of its spellings: in mW if there is a noise floor, and otherwise relative to the noise."""
    if noise_dbm is None and "power_dbm" in keys:
        raise BadKey(
            "power_dbm", "it is ambiguous without noise_dbm. State noise_dbm, or use power_db (dB over noise)."
        )
    if noise_dbm is not None and "power_db" in keys:
        raise BadKey("power_db", "it is ambiguous beside noise_dbm. Use power_dbm, or power in mW.")
    return read_level(keys, POWER_KEYS)


def read_gains(keys: Mapping[str, object]) -> tuple[float, float, float]:
    to_relay, from_relay, direct = ((gain, f"{gain}_db") for gain in GAINS)
    return read_level(keys, to_relay), read_level(keys, from_relay), read_level(keys, direct, default=0.0)


def read_noise(noise_dbm: object) -> float:
    return 1.0 if noise_dbm is None else _from_db("noise_dbm", noise_dbm)


def did_you_mean(key: str, known: Collection[str], likeness: float = 0.6) -> str | None:
    """A hint at the key that was meant. Renaming a key must not change its unit unnoticed."""
    stem, _, unit = key.lower().rpartition("_")
    if unit == "mw" and stem in known:
        return f"Did you mean {stem}? It is in mW where noise_dbm is stated."
    if (meant := nearest_key(key, known, likeness)) is None:
        return None
    its_unit = {"db": "dB", "dbm": "dBm"}.get(meant.rpartition("_")[2], "")
    if unit in _UNITS and unit != its_unit.lower():
        its_unit = its_unit or ("mW, or multiples of the noise" if meant.endswith("power") else "another unit")
        return f"Did you mean {meant}? Convert the values too, since that is in {its_unit}."
    return f"Did you mean {meant}?"


def read_level(keys: Mapping[str, object], spellings: tuple[str, ...], default: float | None = None) -> float:
    """A power or gain. Its first spelling is linear, and the others are in dB."""
    stated = [key for key in spellings if key in keys]
    if len(stated) > 1:
        raise BadKey(stated[1], f"{stated[0]} states the same thing. Keep one of them.")
    if not stated:
        if default is None:
            raise BadKey(spellings[0], f"it is missing. Give {' or '.join(spellings)}.")
        return default
    key = stated[0]
    if key != spellings[0]:
        return _from_db(key, keys[key])
    if (level := read_ratio(key, keys[key], f"If it is in dB, name it {' or '.join(spellings[1:])}.")) > 10 ** (
        MAX_DB / 10
    ):
        raise BadKey(key, f"{level:g} is more than {MAX_DB} dB. Check its unit.")
    return level


def _from_db(key: str, value: object) -> float:
    if abs(level := read_number(key, value)) > MAX_DB:
        raise BadKey(key, f"{level:g} is out of range. Give a value in dB, from -{MAX_DB} to {MAX_DB}.")
    return math.pow(10, level / 10)
