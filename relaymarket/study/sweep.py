"""Cuts a study into chunks, and adds their results up in a fixed order, wherever they ran."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from relay_game import PAPER_SCHEMES
from relaymarket.study.setting import Setting
from relaymarket.study.trials import MEASURES, Chunk, Moments, run_chunk

CHUNK = 50_000  # users, over all trials of a chunk. A seed's numbers depend on it.
COLUMNS = ("value", "scheme", *(measure + end for measure in MEASURES for end in ("", "_se")))

Row = dict[str, Any]  # by COLUMNS
Runner = Callable[[Iterable[Chunk]], Iterator[Moments]]  # results come in the order of the chunks


def run_here(chunks: Iterable[Chunk]) -> Iterator[Moments]:
    return map(run_chunk, chunks)


def sweep(
    settings: Sequence[Setting],
    trials: int,
    schemes: tuple[str, ...] = PAPER_SCHEMES,
    runner: Runner = run_here,
    advance: Callable[[int], object] = lambda trials: None,
) -> Iterator[Row]:
    """A row for each value and scheme. Values share their random numbers, which steadies the differences."""
    starts = [range(0, trials, max(CHUNK // len(setting.scenario.names), 1)) for setting in settings]
    results = runner(
        Chunk(setting, schemes, number, min(firsts.step, trials - first))
        for setting, firsts in zip(settings, starts, strict=True)
        for number, first in enumerate(firsts)
    )
    for setting, firsts in zip(settings, starts, strict=True):
        whole = next(results)
        advance(whole.trials)
        for part in islice(results, len(firsts) - 1):
            whole = whole.merge(part)
            advance(part.trials)
        for scheme, means, errors in zip(schemes, whole.mean.tolist(), whole.standard_error.tolist(), strict=True):
            numbers = [number for pair in zip(means, errors, strict=True) for number in pair]
            yield dict(zip(COLUMNS, [setting.value, scheme, *numbers], strict=True))


def column(rows: Iterable[Row], scheme: str, name: str) -> list[Any]:
    return [row[name] for row in rows if row["scheme"] == scheme]
