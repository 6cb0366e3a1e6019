"""Measured links, round by round, from a k7 file or a link matrix."""

import logging
from collections.abc import Collection
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from protocol.errors import BadInput
from protocol.limits import MAX_COUNT
from protocol.program.values import read_number
from relaymarket.scenario.channels.users import Link, read_node
from relaymarket.scenario.files.table import Table, read_head
from relaymarket.scenario.files.text import MAX_TRACE, read_lines
from relaymarket.scenario.keys.section import Section
from relaymarket.scenario.traces import link_table
from relaymarket.scenario.traces.link_matrix import read_link_matrix

log = logging.getLogger("relaymarket.scenario")

Floats = NDArray[np.float64]
Rounds = NDArray[np.int64]


@dataclass(frozen=True)
class Trace:
    path: Path
    nodes: set[str]
    length: int | None  # in rounds; a link matrix holds for ever
    changes: dict[Link, tuple[Rounds, Floats]]  # from which rounds on a link has which gains, starting with (0, 0)

    def gains(self, link: Link, rounds: Rounds) -> Floats:
        starts, gains = self.changes[link]
        return gains[np.searchsorted(starts, rounds, side="right") - 1]


def read_trace(path: Path, section: Section, links: Collection[Link]) -> Trace:
    """The gains of the wanted links, from the file that a scenario's [trace] names."""
    with section.reading():
        sent = read_number("tx_power_dbm", section.need("tx_power_dbm", "Give the power that the nodes sent with."))
    if abs(sent) > 300:
        raise section.error("tx_power_dbm", f"{sent:g} is out of range. Give it in dBm.")
    with closing(read_lines(path, MAX_TRACE)) as lines:
        head = read_head(lines)
        table = Table.find(path, head, link_table.HEADINGS)
        if table and sum(map(bool, table.keys)) >= 3:
            step = _step(section)
            channel = read_node(section, "channel") if "channel" in section.values else None
            return _from_k7(path, section, link_table.read_k7(table, lines, links, channel), channel, step, sent)
        matrix = read_link_matrix(path, head, lines, links)
    if matrix is None:
        raise BadInput(
            f"{path} is neither a k7 trace nor a link matrix. It needs a header with {','.join(link_table.COLUMNS)}, "
            "or one with the receivers' numbers."
        )
    for key in "channel", "step_s":
        if key in section.values:
            raise section.error(key, f"it is for k7 traces, and {path} is a link matrix. Take it out.")
    levels, nodes = matrix
    changes = {link: _changes(np.array([1]), np.array([levels.get(link, -np.inf)]), sent) for link in links}
    return Trace(path, nodes, None, changes)


def listed(names: Collection[str]) -> str:
    """Nodes or channels for a message, with runs of numbers shortened: 1-17, 19."""
    runs: list[list[str]] = []
    for name in sorted(names, key=lambda name: (len(name), name)):
        if runs and name.isdecimal() and runs[-1][-1] == str(int(name) - 1):
            runs[-1][1:] = [name]
        else:
            runs.append([name])
    return ", ".join("-".join(run) for run in runs[:20]) + (", ..." if len(runs) > 20 else "")


def _step(section: Section) -> int:
    """In microseconds, like the times, so that a measurement on the edge of a round falls exactly."""
    with section.reading():
        step = read_number("step_s", section.need("step_s", "Give the seconds of the trace that make one round."))
    if not 1e-6 <= step <= 1e12:
        raise section.error("step_s", f"{step:g} will not do. Give a number of seconds above 0.")
    return round(step * 1e6)


def _from_k7(path: Path, section: Section, read: link_table.K7, channel: str | None, step: int, sent: float) -> Trace:
    if channel not in read.channels:
        problem = "it is missing" if channel is None else f"{path} has no channel {channel:.40}"
        raise section.error("channel", f"{problem}. Choose one of {listed(read.channels)}.")
    changes, disputed = {}, []
    for link, series in read.series.items():
        order = np.argsort(series.times, kind="stable")
        times, levels, lines = (np.asarray(column)[order] for column in (series.times, series.levels, series.lines))
        ties = np.flatnonzero((np.diff(times) == 0) & (np.diff(levels) != 0))
        disputed += [(lines[tie], lines[tie + 1]) for tie in ties[:1]]
        changes[link] = _changes((times - read.first) // step + 1, levels, sent)
    if disputed:
        log.warning(
            "%s, lines %d and %d give one link two strengths at one time; the later counts.", path, *min(disputed)
        )
    return Trace(path, read.nodes, min((read.last - read.first) // step + 1, MAX_COUNT), changes)


def _changes(rounds: Rounds, levels: Floats, sent: float) -> tuple[Rounds, Floats]:
    last_of_round = np.diff(rounds, append=-1) != 0
    return np.append(0, rounds[last_of_round]), np.append(0.0, 10 ** ((levels[last_of_round] - sent) / 10))
