"""Which quantities a [channels] file may hold, and which values each may have."""

import logging
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from protocol.errors import BadInput
from protocol.limits import LARGEST, SMALLEST
from relaymarket.readers.channel_keys import GAIN_KEYS, MAX_DB, POWER_KEYS
from relaymarket.readers.files.arrays import Numbers
from relaymarket.readers.section import AMPLITUDE_KEYS, POINT_KEYS, spellings
from user_node.channel import GAINS, SNR_KEYS

log = logging.getLogger("relaymarket.scenario")

GAIN_OF_AMPLITUDE = dict(zip(AMPLITUDE_KEYS, GAINS, strict=True))
DIRECT_KEYS = ("h", "d", "gain_direct", "gain_direct_db")
_MEANINGS = dict.fromkeys(DIRECT_KEYS, "the direct link")

# The keys of each way to state a channel. A power goes with the last two.
_WAYS = (SNR_KEYS, (*AMPLITUDE_KEYS, *GAIN_KEYS), POINT_KEYS)


class Quantity(NamedTuple):
    """One key's values, as an array of rounds × users. A position has x, y and z on a third axis."""

    values: Numbers
    place: str  # The file, and its variable or column.


def stated_key(key: str) -> str:
    """The user's key that a quantity stands for."""
    return GAIN_OF_AMPLITUDE.get(key, key)


def choose_keys(named: Collection[str], found: Collection[str], place: str) -> list[str]:
    """The keys to read: those that [channels] names, and those that the file has under their own names and that fit.

    A workspace may hold a distance d beside f and g, so a stray key of another way is left out.
    """
    ways = [way for way in _WAYS if any(key in way for key in named)]
    if len(ways) > 1:
        first, second = (next(key for key in named if key in way) for way in ways[:2])
        raise BadInput(f"{place}: {first} and {second} state a channel in two ways. Take one out of [channels].")
    if not ways:
        ways = [way for way in _WAYS if any(key in way for key in found)]
        ways = [way for way in ways if sum(key in way and key not in DIRECT_KEYS for key in found) > 1] or ways
    if len(ways) > 1:
        first, second = (next(key for key in found if key in way) for way in ways[:2])
        raise BadInput(
            f"{place} holds both {first} and {second}, which state a channel in two ways. "
            f'Say which counts, as in {first} = "{first}" under [channels].'
        )
    fitting = [*ways[0], *(() if ways[0] is SNR_KEYS else POWER_KEYS)] if ways else POWER_KEYS
    chosen: dict[str, str] = {}
    for key in (*named, *(key for key in found if key in fitting and key not in named)):
        other = chosen.setdefault(spellings(stated_key(key))[0], key)
        if other != key and (key in named or other not in named):
            raise BadInput(f"{place}: {other} and {key} state the same thing. Name just one under [channels].")
    for key in chosen.values():
        if named and key not in named:
            log.warning(
                '%s: %s is read as %s, though [channels] names only others. Write %s = "%s" there, or %s = false.',
                *(place, key, _MEANINGS.get(key, "each user's " + stated_key(key)), key, key, key),
            )
    return list(chosen.values())


def checked(key: str, values: Numbers, place: str, place_of: Callable[[int, int], str]) -> Quantity:
    """The values, if a channel can have them. `place_of` takes the indexes of a round and a user."""

    def refuse(wrong: Numbers, problem: str) -> None:
        if wrong.any():
            index = np.unravel_index(wrong.argmax(), wrong.shape)
            raise BadInput(f"{place_of(int(index[0]), int(index[1]))}: {values[index]:g} {problem}")

    if np.iscomplexobj(values) and key not in AMPLITUDE_KEYS:
        refuse(values.imag != 0, f"is complex, and {key} is not. Give complex amplitudes as f, g and h.")
        values = values.real
    if key.endswith(("_db", "_dbm")):
        refuse(np.isnan(values) | (values > MAX_DB), "is no level in dB. Write -inf for a link that is not there.")
        return Quantity(np.where(values <= -MAX_DB, -np.inf, values), place)
    refuse(~np.isfinite(values), "is not finite. Write 0 for a link that is not there.")
    refuse(abs(values) > LARGEST, f"is above {LARGEST:g}. Check its unit.")
    if key in AMPLITUDE_KEYS:
        if not values.imag.any() and values.real.max() <= 0 and values.real.mean() < -10:
            raise BadInput(
                f"{place}: every value is negative, as in dB, but {key} is an amplitude. "
                f"If they are gains in dB, name them as {GAIN_OF_AMPLITUDE[key]}_db."
            )
    elif key not in POINT_KEYS:
        in_db = " or ".join(spellings(key)[1:])
        refuse(
            values < 0, "is negative. " + (f"If it is in dB, name it as {in_db}." if in_db else "Give a plain ratio.")
        )
    return Quantity(np.where(values < SMALLEST, 0.0, values) if key in ("a", "b") else values, place)
