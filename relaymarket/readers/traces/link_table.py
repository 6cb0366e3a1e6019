"""Long tables of links, such as k7 traces: a row for each measurement, with a sender, a receiver and a strength."""

import logging
import math
import re
from collections.abc import Collection, Iterator
from functools import lru_cache

from protocol.errors import BadInput
from protocol.text import counted
from protocol.values import read_number
from relaymarket.readers.files import cells
from relaymarket.readers.files.table import Table
from relaymarket.readers.files.times import UNITS, TimeColumn
from relaymarket.readers.section import Section
from relaymarket.readers.traces.deliveries import ErrorRates, is_dead, none_delivered
from relaymarket.readers.traces.levels import UNHEARD, Scale, read_level
from relaymarket.readers.traces.link_columns import END_KEYS, MEASURES, hint_at_ends, states_column
from relaymarket.readers.traces.nodes import Link, Nodes, listed, read_node
from relaymarket.readers.traces.readings import Readings, Series

log = logging.getLogger("relaymarket.scenario")

ALL_CHANNELS = "all"
MAX_CHANNELS = 10_000
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")


def read_link_table(table: Table, rest: Iterator[str], links: Collection[Link], section: Section) -> Readings:
    """Checks every row, and keeps only those of the wanted links on the wanted channel."""
    reader = _Reader(table, links, section)
    for line, row in table.rows(rest):
        try:
            reader.take(line, row)
        except ValueError as error:
            raise BadInput(f"{table.place(line, reader.column)}: {error}") from None
    return reader.finish()


class _Reader:
    def __init__(self, table: Table, links: Collection[Link], section: Section) -> None:
        self.column = 0  # The column that is being read, for the place of an error.
        self._table, self._links, self._section = table, links, section
        self._at = {role: column for column, role in enumerate(table.keys) if role}
        self._measure = next(role for role in MEASURES if role in self._at)
        self._scale = Scale.of(section, self._measure, self._at[self._measure] + 1)
        power_by_row = states_column(section, "tx_power") and self._scale.measure == "rssi"
        self._sent = None if power_by_row else self._scale.sent()
        self._wanted = read_node(section, "channel") if "channel" in section.values else None
        self._needs_channel = "channel" in self._at and self._wanted not in (None, ALL_CHANNELS)
        self._ends = {role: read_node(section, key) for role, key in END_KEYS.items() if key in section.values}
        self._time_format = section.text("time_format")
        self._times = self._time_column(table.column_name(self._at.get("time", 0)))
        self._error_rates = ErrorRates(table.column_name(self._at["per"])) if "per" in self._at else None
        self._first, self._last = 2**62, -(2**62)
        self._nodes = Nodes(links)
        self._channels: set[str] = set()
        self._powers: set[str] = set()
        self._passed_over = self._first_passed_over = 0
        self._ever_filled = set(self._ends)  # The columns that have something in a row that was passed over.
        self._with_channel: dict[Link, Series] = {}
        self._without_channel: dict[Link, Series] = {}  # These count only if the scenario names no channel.

    def take(self, line: int, row: list[str]) -> None:
        channel = cells.node(self._cell(row, "channel").strip("[]"))
        has_link = self._node(row, "src") and self._node(row, "dst") and (channel or not self._needs_channel)
        if not self._nodes.names and (unit := self._cell(row, "time").strip("[]()").lower()) in UNITS:
            self._times = self._time_column(unit)  # This is a row of units.
            return
        if not has_link or (level := self._level(row)) is None:
            self._passed_over += 1
            self._first_passed_over = self._first_passed_over or line
            self._ever_filled.update(role for role in self._at if self._cell(row, role))
            return
        self._scale.note(level)
        time = self._time(row, line) if "time" in self._at else 0
        link = self._nodes.read(self._node(row, "src")), self._nodes.read(self._node(row, "dst"))
        if channel not in self._channels:
            self.column = self._at.get("channel", 0)
            _check_channel(channel, self._wanted, self._channels)
            self._channels.add(channel)
        if link in self._links and (self._wanted is None or _covers(channel, self._wanted)):
            kept = self._with_channel if channel or self._wanted else self._without_channel
            if link not in kept:
                kept[link] = Series(column=self._table.column_name(self._at[self._measure]))
            sent = 0.0 if math.isinf(level) else self._sent_with(row)
            kept[link].add(line=line, level=level, sent=sent, time=time, exact=channel == self._wanted)

    def finish(self) -> Readings:
        table = self._table
        if not self._nodes.names:
            raise BadInput(f"{table.path} has no row with a link and an RSSI that counts. {self._why_none_counts()}")
        if self._passed_over:
            log.warning(
                "%s: passed over %s with no link, channel or RSSI, the first on line %d.",
                *(table.path, counted(self._passed_over, "row"), self._first_passed_over),
            )
        if len(self._powers) > 1:
            log.warning(
                "%s varies, but every row is taken as sent with tx_power_dbm. To use it, add columns.tx_power = %d.",
                *(table.place(table.header_line, self._at["tx_power"]), self._at["tx_power"] + 1),
            )
        self._nodes.warn_of_spellings(table.path)
        _check_choice(table, self._section, self._wanted, self._channels)
        series = self._without_channel if self._wanted is None and "" in self._channels else self._with_channel
        if "time" in self._at:
            return Readings(self._scale, series, self._nodes.names, span=(self._first, self._last))
        return Readings(self._scale, series, self._nodes.names, stand_ins={0.0})

    def _why_none_counts(self) -> str:
        for role in ("src", "dst", self._measure) if self._passed_over else ():
            if role not in self._ever_filled:
                return f"The {self._table.column_name(self._at[role])} is empty. Fill it in.{hint_at_ends([role])}"
        if self._passed_over and self._needs_channel and "channel" not in self._ever_filled:
            return "If its rows have no channel, take that key out of [trace]."
        return "Add some."

    def _time_column(self, heading: str) -> TimeColumn:
        return TimeColumn(heading, decimal_comma=self._table.delimiter != ",", format=self._time_format)

    def _node(self, row: list[str], role: str) -> str:
        return self._cell(row, role) or self._ends.get(role, "")

    def _cell(self, row: list[str], role: str) -> str:
        """It is empty if the table lacks the column, or the row stops short of it."""
        self.column = self._at.get(role, len(row))
        return row[self.column] if self.column < len(row) else ""

    def _level(self, row: list[str]) -> float | None:
        """None for a row that says nothing of its link's strength."""
        delivered = self._cell(row, "pdr")
        if none_delivered(delivered) or ("status" in self._at and is_dead(self._cell(row, "status"))):
            return UNHEARD
        if self._error_rates and self._error_rates.all_lost(self._cell(row, "per")):
            return UNHEARD
        cell = self._cell(row, self._measure)
        level = read_level(cell)
        return None if level == UNHEARD and (not cell or cells.is_number(delivered)) else level

    def _time(self, row: list[str], line: int) -> int:
        date, cell = self._cell(row, "date"), self._cell(row, "time")
        goes_with_date = date and (self._time_format or _TIME_OF_DAY.match(cell))
        time = self._times.read(f"{date} {cell}" if goes_with_date else cell, line)
        self._first, self._last = min(self._first, time), max(self._last, time)
        return time

    def _sent_with(self, row: list[str]) -> float:
        cell = self._cell(row, "tx_power")
        if self._sent is None:
            return read_number("the power", cells.number(cell, unit="dbm"), -300, 300)
        if cell and len(self._powers) < 2:
            self._powers.add(cell)
        return self._sent


@lru_cache(maxsize=1024)
def _ranges(channel: str) -> list[tuple[int, int]]:
    """The numbers that a cell such as 11, 11-26 or [11;15;20] names. There are none if it is anything else."""
    parts = re.split(r"[;,|/ ]+", re.sub(r" ?(-|\.\.|:) ?", "-", channel).strip("[]() "))
    found = [re.fullmatch(r"(\d{1,12})(?:-(\d{1,12}))?", part, re.ASCII) for part in parts]
    return [(int(each[1]), int(each[2] or each[1])) for each in found if each] if all(found) else []


def _covers(channel: str, wanted: str) -> bool:
    if wanted in (channel, ALL_CHANNELS):
        return True
    return wanted.isdecimal() and any(low <= int(wanted) <= high for low, high in _ranges(channel))


def _check_channel(channel: str, wanted: str | None, known: set[str]) -> None:
    if len(known) >= MAX_CHANNELS or len(channel) > 200:
        raise ValueError(f"a trace has at most {MAX_CHANNELS:,} channels, with short names. Is this the right column?")
    if channel and wanted and wanted.isdecimal() and not _ranges(channel) and not cells.is_number(channel):
        raise ValueError(f"{channel!r:.40} is no channel number or range such as 11-26. Write one, or leave it empty.")


def _check_choice(table: Table, section: Section, wanted: str | None, channels: set[str]) -> None:
    named = channels - {""}
    choices = f'Choose one of {listed(named)}. With channel = "{ALL_CHANNELS}" every row counts.'
    if wanted is None and named and "" in channels:
        log.warning("%s: only its rows without a channel count, since [trace] names none. %s", table.path, choices)
    elif wanted is None and len(named) > 1:
        raise section.error("channel", f"it is missing. {choices}")
    elif wanted and not any(_covers(channel, wanted) for channel in channels):
        remedy = choices if named else "It has no column of channels, so take this key out."
        raise section.error("channel", f"{table.path} has no channel {wanted:.40}. {remedy}")
