"""Counts and stamps at the sizes where a node's integers run out."""

from random import Random
from secrets import token_hex

from relaymarket.conformance.spec.messages import Stamp

WRAPS = 2**8, 2**16, 2**32  # a count that is kept in too few bits comes round to the same value after one of these
# Seconds that come round to almost nothing as 16 bits of milliseconds or 32 of microseconds, and the longest of all.
LONG_TIMES = 65.537, 4294.968, 86_400.0


def flipped(random: Random, data: bytes) -> bytes:
    """The bytes with one bit changed, which is often in the first or the last of them."""
    place = random.choice([0, len(data) - 1, random.randrange(len(data))])
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


def other_starts(random: Random, stamp: Stamp) -> list[Stamp]:
    """The same round of other runs and restarts, most of which differ from this one as little as they can."""
    run, restart, round = stamp
    place = random.choice([0, len(run) - 1])
    similar = run[:place] + ("1" if run[place] == "0" else "0") + run[place + 1 :]
    restarts = restart + 1, restart - 1 if restart else 2**31, restart + random.choice(WRAPS)
    return [(token_hex(16), restart, round), (similar, restart, round), *((run, other, round) for other in restarts)]


def other_stamps(random: Random, stamp: Stamp) -> list[Stamp]:
    run, restart, round = stamp
    rounds = round - 1, round + 1, round + random.choice(WRAPS)
    return [*other_starts(random, stamp), *((run, restart, other) for other in rounds)]
