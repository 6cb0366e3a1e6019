"""Where the nodes are and how they move, and the gains that follow from their distances."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocol.values import read_number
from relay_game.market import Floats
from relaymarket.readers.section import Section

SPEED_OF_LIGHT = 299_792_458.0  # metres a second
FARTHEST = 1e100  # Squares of coordinates and speeds up to this still fit a double.

Point = tuple[float, ...]
NOWHERE: Point = (math.nan,) * 3
AT_REST: Point = (0.0,) * 3


class Positions(NamedTuple):
    """Points as x, y and z on the last axis. They are NaN for a node that is not stated by position."""

    relay: Floats
    sources: Floats  # A row for each user.
    destinations: Floats

    def links(self) -> Floats:
        """The vector along each link. The last three axes are a user's three links, the users, and x, y and z."""
        relay, sources, destinations = (np.asarray(points, dtype=float) for points in self)
        relay = relay[..., None, :]
        return np.stack([relay - sources, destinations - relay, destinations - sources], axis=-3)


class PathLoss(NamedTuple):
    exponent: float
    gain_at_one: float  # The gain over a distance of 1.


@dataclass(frozen=True)
class Geometry:
    start: Positions
    step: Positions  # How far each node moves in one round.
    path_loss: PathLoss

    @property
    def placed(self) -> NDArray[np.bool_]:
        """Which users are stated by position."""
        return np.asarray(~np.isnan(self.start.sources[:, 0]))

    @property
    def moves(self) -> bool:
        return bool(self.step.links()[:, self.placed].any())

    def positions(self, rounds: NDArray[np.int64]) -> Positions:
        elapsed = rounds - 1
        return Positions(*(at + np.multiply.outer(elapsed, by) for at, by in zip(self.start, self.step, strict=True)))

    def gains(self, positions: Positions) -> Floats:
        """The gain of each link. Nodes that touch get a huge gain, not an infinite one."""
        distances = np.linalg.norm(positions.links(), axis=-1)
        with np.errstate(divide="ignore", over="ignore"):
            gains: Floats = self.path_loss.gain_at_one * distances**-self.path_loss.exponent
        return np.minimum(gains, FARTHEST)

    def first_collision(self, rounds: int) -> tuple[int, int] | None:
        """The first round in which the two ends of a link are at one point, and that link's user."""
        start, step = self.start.links(), self.step.links()
        stride = np.linalg.norm(step, axis=-1)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            nearest = np.clip(np.rint(-(start * step).sum(axis=-1) / stride**2), 0, rounds - 1)
        collides = np.linalg.norm(start + nearest[..., None] * step, axis=-1) < 1e-9 * stride
        return min(((int(nearest[link, user]) + 1, int(user)) for link, user in np.argwhere(collides)), default=None)


def read_path_loss(top: Section) -> PathLoss:
    with top.reading() as keys:
        exponent = read_number("path_loss_exponent", keys.get("path_loss_exponent", 2))
        carrier = read_number("carrier_hz", keys["carrier_hz"]) if "carrier_hz" in keys else None
    if exponent < 0:
        raise top.error("path_loss_exponent", f"{exponent:g} is negative. Gains fall with distance; free space has 2.")
    if carrier is None:
        return PathLoss(exponent, gain_at_one=1.0)
    if not 1e5 <= carrier <= 1e15:
        raise top.error("carrier_hz", f"{carrier:g} Hz is no radio's carrier. Give it in Hz, such as 2.4e9.")
    wavelength = SPEED_OF_LIGHT / carrier
    return PathLoss(exponent, gain_at_one=(wavelength / (4 * math.pi)) ** 2)


def read_point(section: Section, key: str) -> Point:
    """A position or a velocity."""
    value = section.need(key, "Give it as [x, y], as users are stated by position.")
    if not isinstance(value, list) or len(value) not in (2, 3):
        noun = "velocity" if "velocity" in key else "position"
        raise section.error(key, f"{value!r:.40} is no {noun}. Write [x, y] or [x, y, z].")
    with section.reading():
        coordinates = [read_number(key, part, -FARTHEST, FARTHEST) for part in value]
    return (*coordinates, 0.0)[:3]


def read_geometry(top: Section, relay: Section, users: list[Section], path_loss: PathLoss) -> Geometry | None:
    """None if no user is stated by position."""
    with top.reading() as keys:
        round_s = read_number("round_s", keys["round_s"], 1e-9, 1e9) if "round_s" in keys else None
    if not any("position" in user.values for user in users):
        for section, key in (relay, "velocity"), (top, "carrier_hz"):
            if key in section.values:
                raise section.error(key, "it has no effect, since no user is stated by position. Take it out.")
        return None

    def start_of(node: Section, key: str) -> Point:
        return read_point(node, key) if "position" in node.values else NOWHERE

    def step_of(node: Section, key: str) -> Point:
        velocity = read_point(node, key) if key in node.values else AT_REST
        if any(velocity) and round_s is None:
            raise node.error(key, "it needs round_s, the seconds from one round to the next. Add that at the top.")
        return tuple(speed * (round_s or 0.0) for speed in velocity)

    start = Positions(
        relay=np.array(start_of(relay, "position")),
        sources=np.array([start_of(user, "position") for user in users]),
        destinations=np.array([start_of(user, "destination") for user in users]),
    )
    step = Positions(
        relay=np.array(step_of(relay, "velocity")),
        sources=np.array([step_of(user, "velocity") for user in users]),
        destinations=np.array([step_of(user, "destination_velocity") for user in users]),
    )
    return Geometry(start, step, path_loss)
