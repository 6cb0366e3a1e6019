"""Finds each name on the map a place beside its node, where it hides least. All lengths are in pixels."""

from collections.abc import Iterable
from typing import NamedTuple

from relaymarket.results.live.board import Point

LETTER_WIDTH = 0.55  # of the text's height
GAP = 4  # between a label and its own node
CLEARANCE = 10  # between it and anything else, so that it plainly belongs to that node
SIDES = (0, 1), (0, -1), (-1, 0), (1, 0), (-1, 1), (1, 1), (-1, -1), (1, -1)  # The first is preferred.


class Box(NamedTuple):
    x: float  # of its centre
    y: float
    width: float
    height: float

    def overlap(self, other: Box) -> float:
        across = min(self.width, other.width, (self.width + other.width) / 2 - abs(self.x - other.x))
        up = min(self.height, other.height, (self.height + other.height) / 2 - abs(self.y - other.y))
        return max(0.0, across) * max(0.0, up)


class LabelPlaces:
    def __init__(self, frame: Box, nodes: Iterable[Box], text_height: float) -> None:
        self._frame, self._text_height = frame, text_height
        self._taken = list(nodes)

    def place(self, text: str, node: Box) -> Point:
        """How far to the right of its node, and how far above it, the label's centre goes."""
        width, height = LETTER_WIDTH * self._text_height * len(text), self._text_height
        across, up = (node.width + width) / 2 + GAP, (node.height + height) / 2 + GAP
        places = [Box(node.x + x * across, node.y + y * up, width, height) for x, y in SIDES]
        best = min(places, key=lambda label: self._badness(label, node))
        self._taken.append(best)
        return best.x - node.x, best.y - node.y

    def _badness(self, label: Box, node: Box) -> tuple[int, int]:
        """First the area that the label covers or that the frame cuts from it, and then how crowded it stands."""
        others = [box for box in self._taken if box is not node]
        outside = label.width * label.height - label.overlap(self._frame)
        around = label._replace(width=label.width + 2 * CLEARANCE, height=label.height + 2 * CLEARANCE)
        return round(outside + sum(map(label.overlap, others))), round(sum(map(around.overlap, others)))
