"""A scenario as visitors have changed it: with nodes dragged elsewhere, and users added."""

import math
from itertools import count

import numpy as np

from relaymarket.results.live.board import ENDS, Marker, Point
from relaymarket.scenario import Amplitudes, Channels, Positions, Scenario, changed

FARTHEST = 1e100
GUEST_ANGLES = np.radians(np.arange(-90, 91))  # from the nearest user, as seen from the relay


class EditedScenario:
    """Until something is changed, its rounds are the scenario's own. They never end."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.guests = 0
        self.points: dict[Marker, Point] = {}  # where the map shows each node
        self._round = 1
        self._start_fading()
        # A dragged node keeps its velocity, so what is stored is how far it is from where the scenario has it.
        self._shifts: dict[Marker, Point] = {}
        self._find_points()

    def channels_in(self, round: int, relay: str = "") -> tuple[Channels, Amplitudes]:
        """Go on to this round. A round that is held again, after the relay died in it, keeps its fading."""
        while self._round < round:
            self._round += 1
            self._fade = {name: next(fades) for name, fades in self._fades.items()}
        self._find_points()
        state = round, self._fade[relay], self._positions(relay) if self._shifts else None
        return self._markets[relay].channels_at(*state), self._markets[relay].amplitudes_at(*state)

    def move(self, node: Marker, point: Point) -> None:
        if node in self.points and all(abs(coordinate) < FARTHEST for coordinate in point):
            x, y = np.add(self._shifts.get(node, (0.0, 0.0)), point) - self.points[node]
            self._shifts[node] = x, y
            self._find_points()

    def add_guest(self) -> str:
        """Add a copy of the first user, and return its name."""
        taken = self.scenario.names
        name = next(name for number in count(1) if (name := f"guest-{number}") not in taken)
        larger = changed(self.scenario, {"users": len(taken) + 1})
        self.scenario = changed(larger, {f"users.{larger.names[-1]}.name": name})
        self.guests += 1
        self._start_fading()
        self._find_points()
        if Marker("user", name) in self.points:
            self._place_guest(name, [user for user in taken if Marker("user", user) in self.points])
        return name

    def _start_fading(self) -> None:
        self._markets = {market.relay_name or "": market for market in self.scenario.markets}
        self._fades = {name: market.fades() for name, market in self._markets.items()}
        self._fade = {name: next(fades) for name, fades in self._fades.items()}

    def _place_guest(self, name: str, others: list[str]) -> None:
        """It stands in a free place, as near to the first relay as the nearest user, so that it is likely to buy."""
        places = {node: complex(*point) for node, point in self.points.items()}
        relay, taken = places[Marker("relay", next(iter(self._markets)))], np.array(list(places.values()))
        nearest = min(others, key=lambda other: abs(places[Marker("user", other)] - relay))
        for end in ENDS:
            circle = relay + (places[Marker(end, nearest)] - relay) * np.exp(1j * GUEST_ANGLES)
            room = abs(circle[:, None] - taken).min(axis=1)
            freest = circle[room.argmax()]
            self.move(Marker(end, name), (freest.real, freest.imag))
            taken = np.append(taken, freest)

    def _positions(self, relay: str) -> Positions | None:
        positions = self._markets[relay].positions(self._round)
        if positions:
            for node, row in self._rows_of(relay, positions).items():
                row[:2] += self._shifts.get(node, (0.0, 0.0))
        return positions

    def _find_points(self) -> None:
        rows: dict[Marker, np.ndarray] = {}
        for relay in self._markets:
            if positions := self._positions(relay):
                rows |= self._rows_of(relay, positions)
        self.points = {node: (float(x), float(y)) for node, (x, y, _) in rows.items() if not math.isnan(x)}

    def _rows_of(self, relay: str, positions: Positions) -> dict[Marker, np.ndarray]:
        """Each node's x, y and z, as a view into the positions."""
        rows = {Marker("relay", relay): positions.relay}
        for name, source, destination in zip(self.scenario.names, *positions[1:], strict=True):
            rows[Marker("user", name)] = source
            rows[Marker("destination", name)] = destination
        return rows
