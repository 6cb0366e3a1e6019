"""Measured links, round by round, from a long table of links or a link matrix."""

import logging
from collections.abc import Collection
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocol.errors import BadInput
from protocol.limits import MAX_COUNT
from protocol.values import read_number, read_switch
from relaymarket.readers.files.table import read_head
from relaymarket.readers.files.text import MAX_TRACE, read_lines
from relaymarket.readers.files.times import SECOND
from relaymarket.readers.section import Section
from relaymarket.readers.traces.link_columns import END_KEYS, EXAMPLE, find_link_table
from relaymarket.readers.traces.link_matrix import read_link_matrix
from relaymarket.readers.traces.link_table import read_link_table
from relaymarket.readers.traces.nodes import Link
from relaymarket.readers.traces.readings import Readings, Series

log = logging.getLogger("relaymarket.scenario")

Floats = NDArray[np.float64]
Rounds = NDArray[np.int64]

_TIME_KEYS = ("step_s", "max_age_s", "time_format")

# Spreadsheets and MATLAB count days. These are the years from 1995 to 2064 in their numbers.
_DAY_NUMBERS = ((35_000, 60_000), (729_000, 754_000))


class Steps(NamedTuple):
    """A link's gain, which holds from each of the rounds in `starts` until the next. The first is 0 in round 0."""

    starts: Rounds
    gains: Floats

    def at(self, rounds: Rounds) -> Steps:
        """The step that is in force in each of the rounds."""
        index = np.searchsorted(self.starts, rounds, side="right") - 1
        return Steps(self.starts[index], self.gains[index])


@dataclass(frozen=True)
class LinkTrace:
    path: Path
    nodes: set[str]
    length: int | None  # In rounds. A trace without times holds for ever.
    steps: dict[Link, Steps]
    heard_in_reverse: set[Link]  # The links that were heard only from their receiver to their sender.

    def gains(self, link: Link, rounds: Rounds) -> Floats:
        return self.steps[link].at(rounds).gains

    def has_heard(self, link: Link) -> bool:
        return bool(self.steps[link].gains.any())


def read_trace(path: Path, section: Section, links: Collection[Link]) -> LinkTrace:
    """The gains of the wanted links, from the file that a scenario's [trace] names."""
    with section.reading() as keys:
        symmetric = read_switch("symmetric", keys.get("symmetric", False))
    reverse = {(source, destination): (destination, source) for source, destination in links}
    readings = _read(path, section, {*links, *reverse.values()})
    used = {*links, *reverse.values()} if symmetric else set(links)
    series = {link: readings.series.get(link, Series()) for link in sorted(used)}
    first, last = readings.span or (0, 0)
    step = _microseconds(section, "step_s") if readings.span else 1
    length = min((last - first) // step + 1, MAX_COUNT)
    if last - first < max(step, 30 * SECOND) and any(
        low * SECOND < first < last < high * SECOND for low, high in _DAY_NUMBERS
    ):
        log.warning("%s: its times are read as seconds. If they count days, as a spreadsheet's do, convert them.", path)
    max_age = _microseconds(section, "max_age_s") if "max_age_s" in section.values else None

    guessed = (readings.stand_ins | readings.scale.guess_stand_ins()) - readings.scale.stand_ins
    steps = {}
    for link, its in series.items():
        gains_db = _gains_db(path, its, readings, guessed)
        _warn_of_spike(path, its, gains_db)
        order = np.lexsort((its.exact, its.times))  # The sort is stable, so the later of two equal rows counts.
        steps[link] = _steps(np.asarray(its.times, dtype=np.int64)[order] - first, gains_db[order], step, max_age)
    _warn_of_stand_ins(path, series.values(), guessed)
    _warn_of_ties(path, series.values(), timed=readings.span is not None)
    if symmetric:
        steps = {link: _either_way(steps[link], steps[reverse[link]]) for link in links}
    if max_age is None:
        _warn_of_silence(path, steps, length)
    heard_in_reverse = {link for link in links if link not in readings.series and reverse[link] in readings.series}
    return LinkTrace(path, readings.nodes, length if readings.span else None, steps, heard_in_reverse)


def _read(path: Path, section: Section, links: Collection[Link]) -> Readings:
    with closing(read_lines(path, MAX_TRACE)) as lines:
        head = read_head(lines)
        may_be_matrix = section.values.keys().isdisjoint(END_KEYS.values())
        if table := find_link_table(path, head, section, may_be_matrix):
            if "time" in table.keys:
                _microseconds(section, "step_s")  # A missing step is refused before a long file is read.
            readings = read_link_table(table, lines, links, section)
            unused = {"rows": f"it is for link matrices, and {path} is a long table. Take it out."}
            if readings.span is None:
                no_time = f"{path} has no column of times. Take this key out, or write {EXAMPLE}."
                unused |= dict.fromkeys(_TIME_KEYS, no_time)
        elif may_be_matrix and (matrix := read_link_matrix(path, head, lines, links, section)):
            readings = matrix
            not_long = f"it is for k7 traces and other long tables, and {path} is a link matrix. Take it out."
            unused = dict.fromkeys(("channel", *_TIME_KEYS), not_long)
        else:
            find_link_table(path, head, section, may_be_matrix=False)  # This names what a header lacks.
            raise BadInput(
                f"{path} is neither a k7 trace nor a link matrix, nor a table with headings such as time,src,dst,rssi. "
                f"It may have no header. For other headings or none, write {EXAMPLE}. "
                "A matrix needs each of its nodes once above its values, and once before them."
            )
    for key, problem in unused.items():
        if key in section.values:
            raise section.error(key, problem)
    return readings


def _microseconds(section: Section, key: str) -> int:
    with section.reading():
        seconds = read_number(key, section.need(key, "Give the seconds of the trace that make one round."))
    if not 1e-6 <= seconds <= 1e12:
        raise section.error(key, f"{seconds:g} will not do. Give a number of seconds above 0.")
    return round(seconds * SECOND)


def _gains_db(path: Path, series: Series, readings: Readings, guessed: set[float]) -> Floats:
    gains = readings.scale.gains_db(np.asarray(series.levels), np.asarray(series.sent), guessed)
    for row in np.flatnonzero(np.isnan(gains))[:1]:
        problem = readings.scale.problem(series.levels[row], series.sent[row])
        raise BadInput(f"{path}, line {series.lines[row]}, {series.column}: {problem}")
    return gains


def _steps(times: Rounds, gains_db: Floats, step: int, max_age: int | None) -> Steps:
    """A round has the last measurement before its end, unless that is too old by then. Times count from 0."""
    rounds = times // step + 1
    if max_age is not None:
        too_old_from = (times + max_age) // step + 1
        expires = np.flatnonzero(too_old_from < np.append(rounds[1:], MAX_COUNT))
        rounds = np.insert(rounds, expires + 1, too_old_from[expires])
        gains_db = np.insert(gains_db, expires + 1, -np.inf)
    last_of_round = np.diff(rounds, append=-1) != 0
    return Steps(np.append(0, rounds[last_of_round]), np.append(0.0, 10 ** (gains_db[last_of_round] / 10)))


def _either_way(own: Steps, reverse: Steps) -> Steps:
    """The direction that was heard in the later round counts. Within a round, the link's own goes first."""
    starts = np.union1d(own.starts, reverse.starts)
    own, reverse = own.at(starts), reverse.at(starts)
    takes_reverse = (reverse.gains > 0) & ((own.gains == 0) | (reverse.starts > own.starts))
    return Steps(starts, np.where(takes_reverse, reverse.gains, own.gains))


def _warn_of_stand_ins(path: Path, all_series: Collection[Series], guessed: set[float]) -> None:
    for series in all_series:
        for row in np.flatnonzero(np.isin(series.levels, [level for level in guessed if np.isfinite(level)]))[:1]:
            log.warning(
                "%s, line %d, %s: %g is taken to mean that a link was not heard. To confirm it, write unheard = %g.",
                *(path, series.lines[row], series.column, series.levels[row], series.levels[row]),
            )
            return


def _warn_of_spike(path: Path, series: Series, gains_db: Floats) -> None:
    """A log that was cut off in the middle of -72 ends in -7."""
    if len(gains_db) > 1 and abs(series.levels[-1]) < 20 and gains_db[-1] - 40 > gains_db[:-1].max() > -np.inf:
        log.warning(
            "%s, line %d, %s: %g is over 40 dB stronger than the link's other readings. Is the line cut off?",
            *(path, series.lines[-1], series.column, series.levels[-1]),
        )


def _warn_of_ties(path: Path, all_series: Collection[Series], timed: bool) -> None:
    disputed = []
    for series in all_series:
        order = np.lexsort((series.exact, series.times))
        times, exact, levels = (np.asarray(column)[order] for column in (series.times, series.exact, series.levels))
        ties = np.flatnonzero((np.diff(times) == 0) & (np.diff(exact) == 0) & (levels[1:] != levels[:-1]))
        disputed += [(series.lines[order[tie]], series.lines[order[tie + 1]]) for tie in ties[:1]]
    if disputed:
        when = "at one time" if timed else "and no column is known to hold a time"
        log.warning("%s, lines %d and %d give one link two strengths %s; the later counts.", path, *min(disputed), when)


def _warn_of_silence(path: Path, steps: dict[Link, Steps], length: int) -> None:
    """Most logs have no row for a lost packet, so a link that has died shows only by its silence."""
    for (source, destination), (starts, gains) in steps.items():
        silent_for = length - starts[-1]
        if gains[-1] and len(starts) > 2 and silent_for > max(3 * np.diff(starts[1:]).max(), length // 4):
            log.warning(
                "%s: the link from %.40r to %.40r is last heard in round %d of %d, and keeps that gain. "
                "To let silent links die, give max_age_s under [trace].",
                *(path, source, destination, starts[-1], length),
            )
            return
