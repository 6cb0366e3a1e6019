"""Warns of values that are valid, but are more likely a slip of sign or unit."""

import logging

from relaymarket.scenario.keys.section import Section
from user_node.channel import GAINS

log = logging.getLogger("relaymarket.scenario")

FAR_FROM_ONE_DB = 50  # without a noise floor gains are relative to the noise, and so lie near 0 dB


def warn_of_slips(top: Section, users: list[Section]) -> None:
    """At most one warning for the noise, and one for the gains."""
    noise_dbm = top.values.get("noise_dbm")
    if isinstance(noise_dbm, int | float) and noise_dbm > 0:
        log.warning("%s: %g dBm is a very loud noise floor. Is a minus missing?", top.place_of("noise_dbm"), noise_dbm)
    gains = [
        (level, user.place_of(key))
        for user in users
        for key in (f"{gain}_db" for gain in GAINS)
        if isinstance(level := user.values.get(key), int | float)
    ]
    if not gains:
        return
    best, place = max(gains)
    if best > (FAR_FROM_ONE_DB if noise_dbm is None else 0):
        log.warning("%s: %g dB amplifies the signal. If it is a path loss, write %g.", place, best, -best)
    elif noise_dbm is None and best < -FAR_FROM_ONE_DB:
        log.warning("%s: no gain is above %g dB, and the noise power is 1. Is noise_dbm missing?", place, best)
