"""Warns of values that are valid, but are more likely a slip of sign, unit or typing."""

import logging

from protocol.text import plain
from relaymarket.readers.channel_keys import GAIN_KEYS, doubt_about_gains
from relaymarket.readers.files.cells import lookalikes
from relaymarket.readers.section import Section

log = logging.getLogger("relaymarket.scenario")


def warn_of_slips(top: Section, users: list[Section]) -> None:
    """At most one warning each for the noise, the gains and the names."""
    noise_dbm = top.values.get("noise_dbm")
    if isinstance(noise_dbm, int | float) and noise_dbm > 0:
        log.warning("%s: %g dBm is a very loud noise floor. Is a minus missing?", top.place_of("noise_dbm"), noise_dbm)
    if noise_dbm is None and "carrier_hz" in top.values:
        log.warning(
            "%s: it gives real losses, but the noise power is 1. Is noise_dbm missing?", top.place_of("carrier_hz")
        )
    gains = [(user.place_of(key), key, user.values[key]) for user in users for key in GAIN_KEYS if key in user.values]
    if doubt := doubt_about_gains(gains, has_noise_floor=noise_dbm is not None):
        log.warning("%s", doubt)
    by_name = {str(user.values["name"]): user for user in users}
    for first, second, *_ in lookalikes(by_name)[:1]:
        log.warning(
            "%s: %a and %a differ only by invisible characters, and are read as two users.",
            *(plain(by_name[second].place), first, second),
        )
