"""k7 traces: a line of JSON, then a table with a row for each measurement of a link."""

import logging
from array import array
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from protocol.errors import BadInput
from protocol.text import counted
from relaymarket.scenario.channels.users import Link
from relaymarket.scenario.files import cells
from relaymarket.scenario.files.table import Headings, Table

log = logging.getLogger("relaymarket.scenario")

COLUMNS = ("datetime", "src", "dst", "channel", "mean_rssi")
HEADINGS = Headings(
    (*COLUMNS, "pdr", "tx_count"),
    dict.fromkeys(("date time", "time", "timestamp", "date"), "datetime")
    | dict.fromkeys(("mean rssi dbm", "rssi", "rssi dbm"), "mean_rssi")
    | {"source": "src", "destination": "dst"},
)


@dataclass
class Series:
    """One link's measurements in the file's order, at 24 bytes each."""

    times: "array[int]" = field(default_factory=lambda: array("q"))  # microseconds
    levels: "array[float]" = field(default_factory=lambda: array("d"))  # dBm
    lines: "array[int]" = field(default_factory=lambda: array("q"))


@dataclass
class K7:
    series: dict[Link, Series]
    nodes: set[str]
    channels: set[str]
    first: int
    last: int


def read_k7(table: Table, rest: Iterator[str], links: Collection[Link], channel: str | None) -> K7:
    """Checks every row, and keeps only those of the wanted links on the wanted channel."""
    if missing := [column for column in COLUMNS if column not in table.keys]:
        raise BadInput(
            f"{table.path}, line {table.header_line}: the header lacks {' and '.join(missing)}. "
            f"A k7 trace has the columns {','.join(COLUMNS)}."
        )
    columns = time_at, source_at, destination_at, channel_at, level_at = [table.keys.index(key) for key in COLUMNS]
    width = max(columns) + 1
    trace = K7({link: Series() for link in links}, set(), set(), first=2**62, last=-(2**62))
    by_number = all(node.isdigit() for link in links for node in link)
    first_zoned: tuple[bool, int] | None = None
    passed_over = first_passed_over = 0
    for line, row in table.rows(rest):
        if len(row) < width or not (row[source_at] and row[destination_at] and row[channel_at] and row[level_at]):
            passed_over, first_passed_over = passed_over + 1, first_passed_over or line
            continue
        link, heard_on = (cells.node(row[source_at]), cells.node(row[destination_at])), cells.node(row[channel_at])
        column = time_at
        try:
            time, zoned = cells.time(row[time_at])
            first_zoned = first_zoned or (zoned, line)
            if zoned != first_zoned[0]:
                raise ValueError(
                    f"of this time and that on line {first_zoned[1]}, only one has a zone. Give all a zone, or none."
                )
            column = level_at
            level = cells.rssi(row[level_at])
            for column, name, known in (
                (source_at, link[0], trace.nodes),
                (destination_at, link[1], trace.nodes),
                (channel_at, heard_on, trace.channels),
            ):
                if name not in known:
                    _check_new(row[column], name, known, numbered=by_number or column == channel_at)
                    known.add(name)
        except ValueError as error:
            raise BadInput(f"{table.place(line, column)}: {error}") from None
        trace.first, trace.last = min(trace.first, time), max(trace.last, time)
        if heard_on == channel and (series := trace.series.get(link)):
            series.times.append(time)
            series.levels.append(level)
            series.lines.append(line)
    if not trace.nodes:
        raise BadInput(f"{table.path} has no row with a link, a channel and an RSSI. Is it the right file?")
    if passed_over:
        log.warning(
            "%s: passed over %s with no link, channel or RSSI, the first on line %d.",
            *(table.path, counted(passed_over, "row"), first_passed_over),
        )
    return trace


def _check_new(cell: str, name: str, known: set[str], numbered: bool) -> None:
    if len(known) >= 100_000 or len(name) > 100:
        raise ValueError("a trace has at most 100,000 nodes, of at most 100 characters. Is this the right column?")
    if numbered and not name.isdigit():
        raise ValueError(f"{cell!r:.40} is no whole number, as the scenario's are. Write one, or leave the cell empty.")
