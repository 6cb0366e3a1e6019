"""Lays out the last events of a failure as a sequence diagram. The page's template draws it."""

from collections.abc import Sequence
from dataclasses import dataclass
from textwrap import shorten

from protocol.text import plain
from relaymarket.conformance.harness.transcript import Event

MOST_ROWS = 40
MOST_LANES = 6
LEAST_WIDTH = 960  # all sizes are in pixels
MARGIN = 64  # for the times
ROW_HEIGHT = 28
LETTER_WIDTH = 6.7
OTHERS = "other users"


@dataclass(frozen=True)
class Row:
    y: int
    seconds: float
    start: int
    end: int | None  # None for a deed, which has no arrow
    label: str
    label_x: int
    text: str  # in full
    is_from_node: bool


@dataclass(frozen=True)
class Diagram:
    lanes: dict[str, int]  # where each party's line stands
    rows: list[Row]
    width: int
    height: int
    left_out: int  # events


def diagram(events: Sequence[Event], role: str) -> Diagram:
    """The node under test has the first lane."""
    shown = events[-MOST_ROWS:]
    latest_first = [party for event in reversed(shown) for party in (event.sender, event.receiver) if party]
    parties = [party for party in dict.fromkeys(latest_first) if party not in (role, "kit")]
    names = [role, *sorted(parties[: MOST_LANES - 1]), *[OTHERS] * (len(parties) >= MOST_LANES)]
    # Labels start at the node's line, so the first gap is the widest.
    others = len(names) - 1
    lanes = {name: LEAST_WIDTH - 50 - 100 * (others - place) for place, name in enumerate(names)} | {role: MARGIN + 20}

    rows = []
    for place, event in enumerate(shown):
        start = lanes.get(event.sender, lanes[role] if event.sender == "kit" else lanes.get(OTHERS, 0))
        end = lanes.get(event.receiver, lanes.get(OTHERS)) if event.receiver else None
        text = plain(event.text if end else f"{event.sender}: {event.text}")
        label_x = lanes[role] + 10
        room = int(((max(start, end) if end else LEAST_WIDTH) - label_x) / LETTER_WIDTH) - 2
        words = [word for word in text.split(" ") if not word.startswith("run=")]
        label = shorten(" ".join(words), room, placeholder=" …")
        rows.append(Row(56 + place * ROW_HEIGHT, event.seconds, start, end, label, label_x, text, event.sender == role))
    height = 56 + len(rows) * ROW_HEIGHT + 12
    return Diagram(lanes, rows, LEAST_WIDTH, height, left_out=len(events) - len(shown))
