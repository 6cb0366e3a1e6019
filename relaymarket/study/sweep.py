"""Cuts a study into chunks, and adds their results up in a fixed order, wherever they ran."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from itertools import islice
from math import ceil
from typing import Any

from relaymarket.study.lying import SEARCH, run_lying_chunk
from relaymarket.study.moments import Moments, ratio_of_means
from relaymarket.study.setting import Setting
from relaymarket.study.tasks import Runner, Task, run_here
from relaymarket.study.trials import MEASURES, Chunk, run_chunk

# Users, over all trials of a chunk. A seed's numbers depend on these sizes.
CHUNK = 50_000
LYING_CHUNK = 1000
NEGOTIATED_TRIALS = 200  # A negotiation is slow, so this many trials of a chunk are a task of their own.

COLUMNS = ("value", "scheme", *(measure + end for measure in MEASURES for end in ("", "_se")))

Row = dict[str, Any]  # by COLUMNS, and then by steps, unsettled and lying_gain, where they apply


def sweep(
    settings: Sequence[Setting],
    trials: int,
    lying: bool = False,
    runner: Runner = run_here,
    advance: Callable[[float], object] = lambda share: None,
) -> Iterator[Row]:
    """A row for each value and scheme. Values share their random numbers, which steadies the differences.

    `advance` is told each share of the whole work that is done.
    """

    def tasks() -> Iterator[Task]:
        for setting in settings:
            for run, size in [(run_chunk, CHUNK), (run_lying_chunk, LYING_CHUNK)][: 1 + lying]:
                work = partial(run, setting)
                yield from (Task(work, chunk) for chunk in _chunks(setting, trials, size))

    results = runner(tasks())

    def take(count: int, share: float) -> Iterator[Any]:
        for result in islice(results, count):
            advance(share / count / len(settings))
            yield result

    honest_share = 1 / (1 + SEARCH.lies) if lying else 1.0
    for setting in settings:
        whole = reduce(Moments.merge, take(_count_chunks(setting, trials, CHUNK), honest_share))
        rows = []
        for scheme, means, errors in zip(setting.schemes, whole.mean, whole.standard_error, strict=True):
            *numbers, unsettled, _ = (float(number) for pair in zip(means, errors, strict=True) for number in pair)
            rows.append(dict(zip((*COLUMNS, "steps", "steps_se"), [setting.value, scheme.name, *numbers], strict=True)))
            if not any(other.model.negotiate for other in settings):
                del rows[-1]["steps"], rows[-1]["steps_se"]
            if any(other.relays for other in settings):
                rows[-1]["unsettled"] = round(unsettled * trials)
        if lying:
            searched = reduce(_merge_each, take(_count_chunks(setting, trials, LYING_CHUNK), 1 - honest_share))
            for row, moments in zip(rows, searched, strict=True):
                row["lying_gain"], row["lying_gain_se"] = ratio_of_means(moments)
        yield from rows


def _chunk_trials(setting: Setting, size: int) -> tuple[int, int]:
    """How many trials are drawn together, and how many of those a task plays."""
    drawn = max(size // len(setting.scenario.names), 1)
    return drawn, NEGOTIATED_TRIALS if setting.model.negotiate else drawn


def _chunks(setting: Setting, trials: int, size: int) -> Iterator[Chunk]:
    """A negotiated study draws the same channels as a reported one, so that the two can be compared."""
    drawn, played = _chunk_trials(setting, size)
    for number, first in enumerate(range(0, trials, drawn)):
        whole = range(min(drawn, trials - first))
        for start in whole[::played]:
            yield Chunk(number, len(whole), part=whole[start : start + played] if played < len(whole) else None)


def _count_chunks(setting: Setting, trials: int, size: int) -> int:
    drawn, played = _chunk_trials(setting, size)
    full, rest = divmod(trials, drawn)
    return full * ceil(drawn / played) + ceil(rest / played)


def _merge_each(wholes: list[Moments], parts: list[Moments]) -> list[Moments]:
    return [whole.merge(part) for whole, part in zip(wholes, parts, strict=True)]


def column(rows: Iterable[Row], scheme: str, name: str) -> list[Any]:
    return [row[name] for row in rows if row["scheme"] == scheme]
