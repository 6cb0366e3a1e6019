"""Reads a channel from the keys that state it, in any of their spellings and units."""

import math
import re
from collections.abc import Collection, Iterable, Mapping

from protocol.values import BadKey, nearest_key, read_number, read_ratio
from user_node.channel import GAINS, SNR_KEYS, Channel

POWER_KEYS = ("power", "power_db", "power_dbm")
GAIN_KEYS = (*GAINS, *(f"{gain}_db" for gain in GAINS))
_UNITS = ("db", "dbm", "dbw", "w", "watt", "watts", "mw", "uw", "kw", "ms", "min")
MAX_DB = 1000  # This is beyond any radio, and products of such values still fit a double.
MAX_LEVEL = 10.0 ** (MAX_DB / 10)
FAR_FROM_ONE_DB = 50  # Without a noise floor, gains are relative to the noise and so lie near 0 dB.

_LOSS = re.compile(r"loss|attenuation|(^|_)(pl|att)(_|$)")
_STRENGTH = re.compile(r"rss|rsrp|signal|strength|rx_?(power|level|dbm)|received")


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
    meant = nearest_key(key, known, likeness)
    # Where unknown keys are allowed, a high likeness is asked for, and a column of RSSI may well be an extra.
    if meant != "path_loss_exponent" and (meant or likeness <= 0.6) and (hint := hint_at_sign(key, known)):
        return hint
    if meant is None:
        return None
    its_unit = {"db": "dB", "dbm": "dBm"}.get(meant.rpartition("_")[2], "")
    if meant.startswith("gain") and key.lower().startswith("snr"):
        return "An SNR is no gain. Give the SNRs a and b as plain ratios, or a power with gains."
    if unit in _UNITS and unit != its_unit.lower():
        its_unit = its_unit or ("mW, or multiples of the noise" if meant.endswith("power") else "another unit")
        return f"Did you mean {meant}? Convert the values too, since that is in {its_unit}."
    return f"Did you mean {meant}?"


def hint_at_sign(key: str, known: Collection[str]) -> str | None:
    """How to turn a path loss or a received strength into a gain, if the key names one and gains are known here."""
    key = key.lower()
    link = "direct" if "direct" in key else "from_relay" if "from" in key else "to_relay" if "to" in key else None
    gain = f"gain_{link}_db" if link else "gain_to_relay_db, gain_from_relay_db or gain_direct_db"
    if "gain_direct_db" not in known:
        return None
    if _LOSS.search(key):
        return f"A path loss has the opposite sign of a gain. Name it {gain} and negate it: 80 dB of loss is -80 dB."
    if _STRENGTH.search(key):
        return (
            f"An RSSI is a power in dBm, not a gain in dB. Subtract the transmit power in dBm and name it {gain}; "
            "its sign is then negative."
        )
    return None


def doubt_about_gains(gains: Iterable[tuple[str, str, object]], has_noise_floor: bool) -> str | None:
    """A warning if the best of the gains is likely to have a wrong sign or unit. Each has its place, key and value."""
    in_db = [
        (value if key.endswith("_db") else 10 * math.log10(value), key.endswith("_db"), place)
        for place, key, value in gains
        if isinstance(value, int | float) and (value > 0 or key.endswith("_db"))
    ]
    best, written_in_db, place = max(in_db, default=(-MAX_DB, False, ""))
    if has_noise_floor and best == 0 and written_in_db:
        return f"{place}: 0 dB is a link that loses nothing. For one that was not heard, write -{MAX_DB}."
    if best > (0 if has_noise_floor else FAR_FROM_ONE_DB) and written_in_db:
        return f"{place}: {best:g} dB amplifies the signal. If it is a path loss, write {-best:g}."
    if has_noise_floor and best > 0:
        return (
            f"{place}: a gain of {best:.3g} dB amplifies the signal. If gains are over the noise, take out noise_dbm."
        )
    if not has_noise_floor and -MAX_DB < best < -FAR_FROM_ONE_DB:
        return f"{place}: no gain is above {best:g} dB, and the noise power is 1. Is noise_dbm missing?"
    return None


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
    level = read_ratio(key, keys[key], f"If it is in dB, name it {' or '.join(spellings[1:])}.")
    if level > MAX_LEVEL:
        raise BadKey(key, f"{level:g} is more than {MAX_DB} dB. Check its unit.")
    return level


def _from_db(key: str, value: object) -> float:
    if abs(level := read_number(key, value)) > MAX_DB:
        raise BadKey(key, f"{level:g} is out of range. Give a value in dB, from -{MAX_DB} to {MAX_DB}.")
    return math.pow(10, level / 10)
