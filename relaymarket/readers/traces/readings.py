"""What the reader of either format gives: the numbers that a file has for the links that a scenario uses."""

from array import array
from dataclasses import dataclass, field

from relaymarket.readers.traces.levels import Scale
from relaymarket.readers.traces.nodes import Link


@dataclass
class Series:
    """One link's measurements in the file's order, at 33 bytes each."""

    column: str = ""  # Where the numbers stand, for messages.
    times: array[int] = field(default_factory=lambda: array("q"))  # In microseconds.
    levels: array[float] = field(default_factory=lambda: array("d"))
    sent: array[float] = field(default_factory=lambda: array("d"))  # In dBm.
    lines: array[int] = field(default_factory=lambda: array("q"))
    exact: array[int] = field(default_factory=lambda: array("b"))  # 0 for a row that covers several channels.

    def add(self, *, line: int, level: float, sent: float, time: int = 0, exact: bool = True) -> None:
        self.times.append(time)
        self.levels.append(level)
        self.sent.append(sent)
        self.lines.append(line)
        self.exact.append(exact)


@dataclass
class Readings:
    scale: Scale
    series: dict[Link, Series]
    nodes: set[str]
    span: tuple[int, int] | None = None  # The file's first and last time, if it has times.
    stand_ins: set[float] = field(default_factory=set)  # Numbers that this file seems to write for "not heard".
