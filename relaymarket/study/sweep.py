"""Cuts a study into chunks, and adds their results up in a fixed order, wherever they ran."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from itertools import islice
from math import ceil, isnan
from typing import Any

from relaymarket.study.lying import SEARCH, run_lying_chunk
from relaymarket.study.measures import MEASURES
from relaymarket.study.moments import Moments, ratio_of_means
from relaymarket.study.setting import Setting, baselines_of
from relaymarket.study.state import rules_with_state
from relaymarket.study.summary import Asked, Summary, measure_names, summarize
from relaymarket.study.tasks import Runner, Task, run_here
from relaymarket.study.trials import Chunk

# Users, over all trials of a chunk. A seed's numbers depend on these sizes.
CHUNK = 50_000
LYING_CHUNK = 1000
EPISODES_CHUNK = 2000
NEGOTIATED_TRIALS = 200  # A negotiation is slow, so this many trials of a chunk are a task of their own.

COLUMNS = ("value", "scheme", *(measure + end for measure in MEASURES for end in ("", "_se")))
MEANS_ALONE = Asked()

Row = dict[str, Any]  # It has COLUMNS, and then whatever else was asked for or applies.


def sweep(
    settings: Sequence[Setting],
    trials: int,
    lying: bool = False,
    runner: Runner = run_here,
    advance: Callable[[float], object] = lambda share: None,
    asked: Asked = MEANS_ALONE,
    write_raw: Callable[[str], object] = lambda lines: None,
) -> Iterator[Row]:
    """A row for each setting and scheme. Settings share their random numbers, which steadies the differences.

    `advance` is told each share of the whole work that is done.
    """
    names = measure_names(settings, asked)
    baselines = baselines_of(settings, asked.paired_by) if asked.paired_by else [None] * len(settings)

    def tasks() -> Iterator[Task]:
        for setting, baseline in zip(settings, baselines, strict=True):
            work: Any = partial(summarize, setting, baseline, asked, names)
            yield from (Task(work, chunk) for chunk in _chunks(trials, *_sizes(setting, CHUNK, asked)))
            if lying:
                work = partial(run_lying_chunk, setting)
                yield from (Task(work, chunk) for chunk in _chunks(trials, *_sizes(setting, LYING_CHUNK, asked)))

    results = runner(tasks())

    def take(setting: Setting, size: int, share: float) -> Iterator[Any]:
        count = _count_chunks(trials, *_sizes(setting, size, asked))
        for result in islice(results, count):
            advance(share / count / len(settings))
            yield result

    def written(summary: Summary) -> Summary:
        write_raw(summary.raw)
        return summary._replace(raw="")

    honest_share = 1 / (1 + SEARCH.lies) if lying else 1.0
    for setting, baseline in zip(settings, baselines, strict=True):
        whole = reduce(Summary.merge, map(written, take(setting, CHUNK, honest_share)))
        lies = reduce(_merge_each, take(setting, LYING_CHUNK, 1 - honest_share)) if lying else None
        for place in range(len(setting.schemes)):
            yield _row(setting, baseline, place, asked, names, whole, lies)


def _row(
    setting: Setting,
    baseline: Setting | None,
    place: int,
    asked: Asked,
    names: list[str],
    whole: Summary,
    lies: list[Moments] | None,
) -> Row:
    scheme, trials = setting.scheme_names[place], whole.means.trials
    row: Row = {"value": setting.value, "scheme": scheme}
    has_errors = trials > 1 if asked.episodes else not rules_with_state(setting, place)
    row |= _means(names, "", whole.means, place, has_errors)
    if "unsettled" in names:
        rounds = trials * (setting.scenario.rounds if asked.episodes else 1)
        row["unsettled"] = round(whole.means.mean[place, names.index("unsettled")] * rounds)
    if lies:
        row["lying_gain"], error = ratio_of_means(lies[place])
        row["lying_gain_se"] = error if has_errors else None
    if whole.differences:
        if not asked.episodes:
            other, its_scheme = (baseline, scheme) if baseline else (setting, setting.scheme_names[0])
            places = [at for at, name in enumerate(other.scheme_names) if name == its_scheme]
            has_errors &= not any(rules_with_state(other, at) for at in places)
        row |= _means(names, "_diff", whole.differences, place, has_errors)
    if asked.counts_rates:
        row["rates"] = whole.rate_counts[place]
    return row


def _means(names: list[str], ending: str, moments: Moments, place: int, has_errors: bool) -> Row:
    """A mean is NaN where the baseline lacks this scheme."""
    row: Row = {}
    numbers = zip(names, moments.mean[place].tolist(), moments.standard_error[place].tolist(), strict=True)
    for name, mean, error in numbers:
        if name != "unsettled":
            row[name + ending] = None if isnan(mean) else mean
            row[f"{name}{ending}_se"] = error if has_errors and not isnan(mean) else None
    return row


def _sizes(setting: Setting, size: int, asked: Asked) -> tuple[int, int]:
    """How many trials are drawn together, and how many of those a task plays."""
    users = len(setting.scenario.names)
    if asked.episodes:
        episodes = max(EPISODES_CHUNK // (users * setting.scenario.rounds), 1)
        return episodes, episodes
    drawn = max(size // users, 1)
    return drawn, NEGOTIATED_TRIALS if setting.model.negotiate else drawn


def _chunks(trials: int, drawn: int, played: int) -> Iterator[Chunk]:
    """A negotiated study draws the same channels as a reported one, so that the two can be compared."""
    for number, first in enumerate(range(0, trials, drawn)):
        whole = range(min(drawn, trials - first))
        for start in whole[::played]:
            part = whole[start : start + played] if played < len(whole) else None
            yield Chunk(number, len(whole), part, first + start)


def _count_chunks(trials: int, drawn: int, played: int) -> int:
    full, rest = divmod(trials, drawn)
    return full * ceil(drawn / played) + ceil(rest / played)


def _merge_each(wholes: list[Moments], parts: list[Moments]) -> list[Moments]:
    return [whole.merge(part) for whole, part in zip(wholes, parts, strict=True)]


def column(rows: Iterable[Row], scheme: str, name: str) -> list[Any]:
    return [row[name] for row in rows if row["scheme"] == scheme]
