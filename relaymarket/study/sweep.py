"""Cuts a study into chunks, and adds their results up in a fixed order, wherever they ran."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from itertools import islice
from typing import Any

from relaymarket.study.lying import SEARCH, run_lying_chunk
from relaymarket.study.moments import Moments, ratio_of_means
from relaymarket.study.setting import Setting
from relaymarket.study.tasks import Runner, Task, run_here
from relaymarket.study.trials import MEASURES, Chunk, run_chunk

# Users, over all trials of a chunk. A seed's numbers depend on these sizes.
CHUNK = 50_000
LYING_CHUNK = 1000

COLUMNS = ("value", "scheme", *(measure + end for measure in MEASURES for end in ("", "_se")))

Row = dict[str, Any]  # by COLUMNS, and with `lying` also lying_gain and lying_gain_se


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

    def starts(setting: Setting, chunk: int) -> range:
        return range(0, trials, max(chunk // len(setting.scenario.names), 1))

    def tasks() -> Iterator[Task]:
        for setting in settings:
            for run, chunk in [(run_chunk, CHUNK), (run_lying_chunk, LYING_CHUNK)][: 1 + lying]:
                work, firsts = partial(run, setting), starts(setting, chunk)
                for number, first in enumerate(firsts):
                    yield Task(work, Chunk(number, trials=min(firsts.step, trials - first)))

    results = runner(tasks())

    def take(count: int, share: float) -> Iterator[Any]:
        for result in islice(results, count):
            advance(share / count / len(settings))
            yield result

    honest_share = 1 / (1 + SEARCH.lies) if lying else 1.0
    for setting in settings:
        whole = reduce(Moments.merge, take(len(starts(setting, CHUNK)), honest_share))
        rows = []
        for scheme, means, errors in zip(setting.schemes, whole.mean, whole.standard_error, strict=True):
            numbers = [float(number) for pair in zip(means, errors, strict=True) for number in pair]
            rows.append(dict(zip(COLUMNS, [setting.value, scheme.name, *numbers], strict=True)))
        if lying:
            searched = reduce(_merge_each, take(len(starts(setting, LYING_CHUNK)), 1 - honest_share))
            for row, moments in zip(rows, searched, strict=True):
                row["lying_gain"], row["lying_gain_se"] = ratio_of_means(moments)
        yield from rows


def _merge_each(wholes: list[Moments], parts: list[Moments]) -> list[Moments]:
    return [whole.merge(part) for whole, part in zip(wholes, parts, strict=True)]


def column(rows: Iterable[Row], scheme: str, name: str) -> list[Any]:
    return [row[name] for row in rows if row["scheme"] == scheme]
