"""What a run's folder records of each host, so that a result can be put down to its machines."""

import time
from typing import Any

from relaymarket.testbed.hosts import Host

CLOCK_READINGS = 5


def facts_of(host: Host) -> dict[str, Any]:
    """The clock's offset is in seconds, and is positive if the host's clock is ahead of the controller's."""
    facts = host.ask(dict[str, Any], "describe")
    round_trip, offset = min(_read_clock(host) for _ in range(CLOCK_READINGS))
    return facts | {"clock_offset": round(offset, 6), "clock_uncertainty": round(round_trip / 2, 6)}


def _read_clock(host: Host) -> tuple[float, float]:
    """Returns the round trip and the offset. As in NTP, the host is taken to read its clock halfway through."""
    sent = time.time()
    hosts_time = host.ask(float, "clock")
    received = time.time()
    return received - sent, hosts_time - (sent + received) / 2
