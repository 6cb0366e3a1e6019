"""A user's channel, and the step to it from a power and three gains."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from typing import Any, TypeVar

from protocol.errors import BadInput
from protocol.limits import LARGEST, SMALLEST

POWER_KEYS = ("power", "power_db", "power_dbm")
GAINS = ("gain_to_relay", "gain_from_relay", "gain_direct")
GAIN_KEYS = (*GAINS, *(f"{gain}_db" for gain in GAINS))
SNR_KEYS = ("a", "b", "d")
_UNITS = ("db", "dbm", "dbw", "w", "watt", "watts", "mw", "uw", "kw", "ms", "min")
MAX_DB = 1000  # beyond any radio, and products of such values still fit a double

Values = TypeVar("Values", bound=Any)  # a float, or a NumPy array of them


class BadKey(BadInput):
    """One key is wrong or missing. Whoever read the keys knows where that one was written."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key, self.problem = key, problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}"


@dataclass(frozen=True, slots=True)
class Channel:
    """What a user knows of its links, as plain ratios, not in dB.

    `a` is the SNR at the relay, `b` the SNR that the first unit of relay power buys, and `d` the direct SNR.

    >>> Channel.from_gains(power=10, gain_to_relay=0.3, gain_from_relay=0.2, gain_direct=0.01)
    Channel(a=3.0, b=0.15000000000000002, d=0.1)
    """

    a: float
    b: float
    d: float = 0.0

    def __post_init__(self) -> None:
        for key in SNR_KEYS:
            value = _ratio(key, getattr(self, key))
            if key != "d" and value and not SMALLEST <= value <= LARGEST:
                raise BadKey(key, f"{value:g} is out of range. Give 0, or a value from {SMALLEST:g} to {LARGEST:g}.")
            object.__setattr__(self, key, value)

    @classmethod
    def from_gains(
        cls, power: float, gain_to_relay: float, gain_from_relay: float, gain_direct: float = 0, noise: float = 1
    ) -> "Channel":
        """The channel of a user that sends with `power` over these power gains. `noise` is in the unit of `power`."""
        if (noise := _ratio("noise", noise)) == 0:
            raise BadKey("noise", "0 would make every SNR infinite. Give the noise power, in the unit of power.")
        gains = zip(GAINS, (gain_to_relay, gain_from_relay, gain_direct), strict=True)
        a, b, d = snrs(_ratio("power", power), *(_ratio(key, gain) / noise for key, gain in gains))
        if not (a <= LARGEST and b <= LARGEST and math.isfinite(d)):
            raise BadKey("power", f"with these gains it gives an SNR above {LARGEST:g}. Check their units.")
        return cls(a, b, d)


def snrs(power: Values, to_relay: Values, from_relay: Values, direct: Values) -> tuple[Values, Values, Values]:
    """a, b and d, from gains that are already divided by the noise. What is too faint to report becomes 0."""
    a = power * to_relay
    a = a * (a >= SMALLEST)
    b = a / (a + 1) * from_relay
    return a, b * (b >= SMALLEST), power * direct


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
    return _level(keys, POWER_KEYS)


def read_gains(keys: Mapping[str, object]) -> tuple[float, float, float]:
    to_relay, from_relay, direct = ((gain, f"{gain}_db") for gain in GAINS)
    return _level(keys, to_relay), _level(keys, from_relay), _level(keys, direct, default=0.0)


def read_noise(noise_dbm: object) -> float:
    return 1.0 if noise_dbm is None else _from_db("noise_dbm", noise_dbm)


def read_number(key: str, value: object) -> float:
    """The value as a float, if it is a finite number. Neither a boolean nor text is one."""
    if type(value) is not float:
        if isinstance(value, bool) or not isinstance(value, Real):
            remedy = "Write a number, without quotes or a unit." if isinstance(value, str) else "Write a number."
            raise BadKey(key, f"{value!r:.40} is no number. {remedy}")
        try:
            value = float(value)
        except OverflowError:
            value = math.inf
    if not math.isfinite(value):
        raise BadKey(key, f"{value} is not finite. Write a finite number.")
    return value + 0.0  # never -0.0


def read_count(key: str, value: object, least: int, most: int) -> int:
    number = read_number(key, value)
    count = value if isinstance(value, int) else int(number)
    if not number.is_integer() or not least <= count <= most:
        raise BadKey(key, f"{value!s:.40} will not do. Write a whole number from {least} to {most:,}.")
    return count


def nearest_key(key: str, known: Collection[str], likeness: float = 0.6) -> str | None:
    """The known key that was probably meant."""
    return next(iter(get_close_matches(key[:100].lower(), known, n=1, cutoff=likeness)), None)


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


def _level(keys: Mapping[str, object], spellings: tuple[str, ...], default: float | None = None) -> float:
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
    if (level := _ratio(key, keys[key], f"If it is in dB, name it {' or '.join(spellings[1:])}.")) > 10 ** (
        MAX_DB / 10
    ):
        raise BadKey(key, f"{level:g} is more than {MAX_DB} dB. Check its unit.")
    return level


def _ratio(key: str, value: object, remedy: str = "Give a plain ratio, not dB.") -> float:
    if (number := read_number(key, value)) < 0:
        raise BadKey(key, f"{number:g} is negative. {remedy}")
    return number


def _from_db(key: str, value: object) -> float:
    if abs(level := read_number(key, value)) > MAX_DB:
        raise BadKey(key, f"{level:g} is out of range. Give a value in dB, from -{MAX_DB} to {MAX_DB}.")
    return math.pow(10, level / 10)
