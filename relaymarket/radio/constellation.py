"""A few received symbols, small enough to be kept in a user's receipts.

The bytes are little-endian 16-bit floats, the real and then the imaginary part of each symbol. The first half is the
direct copy alone, and the second the same symbols after combining. Each half has mean power 1 and is turned so that
clean symbols lie at (±1 ± j)/√2.
"""

import numpy as np

from relaymarket.radio.baseband import Branch, Samples, combine, scaled_to

POINTS = 256
_BYTES_A_POINT = 8  # in both halves together


def pack(branches: list[Branch]) -> bytes:
    """The direct branch comes first."""
    starts = [branch._replace(heard=branch.heard[:POINTS]) for branch in branches]
    halves = [scaled_to(combine(used), 1) for used in (starts[:1], starts)]
    return np.concatenate(halves).view(np.float32).astype("<f2").tobytes()


def unpack(packed: bytes) -> tuple[Samples, Samples]:
    """The symbols without the relay and with it. Raises ValueError."""
    if len(packed) % _BYTES_A_POINT or len(packed) > POINTS * _BYTES_A_POINT:
        raise ValueError(f"{len(packed)} bytes are not a constellation")
    points = np.frombuffer(packed, "<f2").astype(np.float32).view(np.complex64)
    if not np.isfinite(points).all():
        raise ValueError("a point of the constellation is not a number")
    direct, combined = np.split(points, 2)
    return direct, combined
