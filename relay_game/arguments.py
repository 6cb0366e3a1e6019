"""Checks what callers pass, and names the argument and index of whatever is wrong."""

import reprlib
from decimal import Decimal
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from protocol.limits import LEAST_WEIGHT, MOST_WEIGHT
from relay_game.market import FINITE, LARGEST, SMALLEST, Floats, PerMarket

_RANGES = {"d": (0.0, FINITE, False), "weights": (LEAST_WEIGHT, MOST_WEIGHT, False)}


def checked(
    name: str, values: ArrayLike, least: float = 0.0, most: float = LARGEST, or_zero: bool = False
) -> PerMarket:
    """The values as doubles, each from `least` to `most`."""
    if isinstance(values, float) and least <= values <= most:
        return np.float64(values)
    array = as_numbers(name, values)
    if not _all_within(array, least, most):
        fine = ((array >= least) & (array <= most)) | ((array == 0) & or_zero)
        if not fine.all():
            index = np.unravel_index(fine.argmin(), array.shape)
            hint = " If it is in dB, convert it with 10 ** (x / 10)." if -np.inf < array[index] < 0 < least else ""
            raise ValueError(
                f"{place(name, index)} is {array[index]}, but must be {'0 or ' * or_zero}"
                f"a number from {least:g} to {most:g}.{hint}"
            )
    return array[()]


def checked_users(**columns: ArrayLike) -> list[Floats]:
    """Arrays that have the same users on their last axis. a and b are 0 or in range; d is any finite SNR."""
    arrays = []
    for name, values in columns.items():
        array = checked(name, values, *_RANGES.get(name, (SMALLEST, LARGEST, True)))
        if not array.ndim:
            raise ValueError(f"{name} is a single number, but needs one for each user. For one user, pass [{array}].")
        arrays.append(array)
        if array.shape[-1] != arrays[0].shape[-1]:
            raise ValueError(
                f"{name} has shape {array.shape} and a has shape {arrays[0].shape}, "
                "but both need the same number of users on their last axis."
            )
    return arrays


def batch_shape(**markets: tuple[int, ...]) -> tuple[int, ...]:
    """The shape to which the arguments' markets broadcast."""
    try:
        return np.broadcast_shapes(*markets.values())
    except ValueError:
        shapes = ", ".join(f"{name} for {shape}" for name, shape in markets.items() if shape)
        raise ValueError(
            f"the arguments are for batches of markets that do not broadcast: {shapes}. "
            "Users lie on the last axis of a and b; budget and price have no such axis."
        ) from None


def _all_within(array: Floats, least: float, most: float) -> bool:
    if array.size < 32:  # a loop is faster than two calls of NumPy
        return all(least <= value <= most for value in array.ravel().tolist())
    return bool(least <= array.item(array.argmin()) and array.item(array.argmax()) <= most)  # both find a NaN


def as_numbers(name: str, values: ArrayLike) -> Floats:
    """The values as an array of doubles, if all are real numbers."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths. Fill the short markets with a = b = 0.") from None
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.float64), np.nan)
    if array.dtype.kind in "fiu":
        return array.astype(np.float64, copy=False)
    for index, value in np.ndenumerate(np.asarray(values, dtype=object)):
        if isinstance(value, bool) or not isinstance(value, Real | Decimal):
            raise ValueError(f"{place(name, index)} is {reprlib.repr(value)}, but must be a real number.")
        if isinstance(value, int) and value.bit_length() > 1000:
            raise ValueError(f"{place(name, index)} is too large for a double.")
    return array.astype(np.float64)


def place(name: str, index: tuple[int | np.intp, ...]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name
