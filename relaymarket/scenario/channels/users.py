"""The four ways to state a user: by a and b, or by a power with gains, with positions or with nodes of a trace."""

import math
from typing import NamedTuple

from protocol.errors import BadInput
from relaymarket.readers.channel_keys import GAIN_KEYS, POWER_KEYS, read_channel, read_gains, read_noise, read_power
from relaymarket.readers.section import ANY_USER_KEYS, MOTION_KEYS, Section, spellings
from relaymarket.readers.traces.nodes import Link, read_node
from relaymarket.scenario.channels.geometry import AT_REST, PathLoss, read_point
from user_node.channel import SNR_KEYS, Channel

_MARKS = {"a and b": SNR_KEYS, "gains": GAIN_KEYS, "position": ("position",), "node": ("node",)}
_ALSO_USED = {
    "a and b": (),
    "gains": POWER_KEYS,
    "position": (*POWER_KEYS, "destination", *MOTION_KEYS),
    "node": (*POWER_KEYS, "destination"),
}
_ONE_WAY = "Give a and b; or a power with gains, with position and destination, or with node and destination."


class NodesTouch(BadInput):
    """Both ends of a link are at one point."""


class StatedUser(NamedTuple):
    """A user's links, in the order: to the relay, from the relay, direct."""

    power: float
    gains: tuple[float, ...]  # over the noise; 0 where the trace has them
    b: float | None = None  # if it was stated, so that it reaches the relay to the last digit
    links: tuple[Link, ...] = ()
    destination: object = None  # users with the same one share the relay's link to it


def with_defaults(user: Section, defaults: Section) -> Section:
    """The user with the defaults that it lacks, and that suit the way in which it is stated."""
    way = _way(user) or _way(defaults)
    if way is None:
        raise BadInput(f"{user.place}: this user has no channel. {_ONE_WAY}")
    used = {*ANY_USER_KEYS, *_MARKS[way], *_ALSO_USED[way]}
    for key in user.values:
        if key not in used:
            raise user.error(key, f"it has no use for a user that is stated by its {way}. {_ONE_WAY}")
    filled = user.copy()
    if "command" in user.values:
        used.remove("external")
    elif user.values.get("external"):
        used.remove("command")
    for key, value in defaults.values.items():
        if key in used and not any(spelling in user.values for spelling in spellings(key)):
            filled.values[key], filled.places[key] = value, defaults.place_of(key)
    return filled


def read_user(user: Section, relay: Section, noise_dbm: object, path_loss: PathLoss) -> StatedUser:
    with user.reading() as keys:
        way = _way(user)
        if way == "a and b":
            stated = read_channel(keys)
            from_relay = stated.b * (stated.a + 1) / stated.a if stated.a else 0.0
            return StatedUser(1.0, (stated.a, from_relay, stated.d), b=stated.b)
        power, noise = read_power(keys, noise_dbm), read_noise(noise_dbm)
        if way == "node":
            links = _links(user, relay)
            return StatedUser(power, (0.0, 0.0, 0.0), links=links, destination=links[1])
        gains = read_gains(keys) if way == "gains" else _path_gains(user, relay, path_loss)
        Channel.from_gains(power, *gains, noise)  # refuses what no report could carry
        destination = None
        if way == "position":
            velocity = read_point(user, "destination_velocity") if "destination_velocity" in keys else AT_REST
            destination = read_point(user, "destination"), velocity
        return StatedUser(power, tuple(gain / noise for gain in gains), destination=destination)


def _way(section: Section) -> str | None:
    ways = {way: key for way, keys in _MARKS.items() for key in reversed(keys) if key in section.values}
    if len(ways) > 1:
        first, second, *_ = ways.values()
        raise section.error(second, f"it cannot stand beside {first}. {_ONE_WAY}")
    return next(iter(ways), None)


def _links(user: Section, relay: Section) -> tuple[Link, ...]:
    source, middle, destination = read_node(user, "node"), read_node(relay, "node"), read_node(user, "destination")
    _check_apart(user, "node", source, middle, destination)
    return (source, middle), (middle, destination), (source, destination)


def _path_gains(user: Section, relay: Section, path_loss: PathLoss) -> tuple[float, float, float]:
    source, middle = read_point(user, "position"), read_point(relay, "position")
    destination = read_point(user, "destination")
    _check_apart(user, "position", source, middle, destination)
    try:
        to_relay, from_relay, direct = (
            path_loss.gain_at_one * math.pow(math.dist(*ends), -path_loss.exponent)
            for ends in ((source, middle), (middle, destination), (source, destination))
        )
    except OverflowError:
        raise user.error("position", "it is so near another that the gain is infinite. Move them apart.") from None
    return to_relay, from_relay, direct


def _check_apart(user: Section, key: str, source: object, relay: object, destination: object) -> None:
    for blamed, ends, other in (
        (key, (source, relay), "the relay's"),
        ("destination", (destination, relay), "the relay's"),
        ("destination", (destination, source), "the user's own"),
    ):
        if ends[0] == ends[1]:
            problem = f"{user.values[blamed]} is {other} {key}, and a link needs two ends. Choose another."
            raise NodesTouch(user.error(blamed, problem))
