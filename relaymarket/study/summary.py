"""The work of one task: it plays a chunk, and keeps of it only what adds up."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from relay_game.market import Floats
from relaymarket.rules.rule import Rule
from relaymarket.study.measures import MEASURES, measures_of, own_measure
from relaymarket.study.moments import Moments
from relaymarket.study.raw import raw_lines
from relaymarket.study.setting import Setting
from relaymarket.study.trials import Chunk, PlayedChunk, play_chunk, play_episode

ROUNDING = 1e-13
RATE_EDGES = np.geomspace(1e-9, 1e3, 4801)  # The rates are counted in bins, each 0.6% wide.

# glibc gives each chunk's arrays back to the system, and faulting them in again can take a third of a study's time. It
# keeps them once it has seen a block this large freed. The block is never touched, so it costs nothing.
np.empty(30 * 2**20, dtype=np.uint8)


@dataclass(frozen=True)
class Asked:
    """What a study gives beyond the means of independent trials."""

    episodes: bool = False  # Each trial is then a whole run.
    paired: bool = False
    paired_by: str | None = None
    outage: float | None = None
    own_measures: Mapping[str, Rule] = field(default_factory=dict)
    counts_rates: bool = False
    raw_columns: tuple[str, ...] = ()


class Summary(NamedTuple):
    """The moments are schemes × measures, and the counts of rates are schemes × bins."""

    means: Moments
    differences: Moments | None
    rate_counts: Any
    raw: str

    def merge(self, other: Summary) -> Summary:
        """The raw lines are left behind, as they have been written."""
        differences = self.differences and other.differences and self.differences.merge(other.differences)
        return Summary(self.means.merge(other.means), differences, self.rate_counts + other.rate_counts, "")


def summarize(setting: Setting, baseline: Setting | None, asked: Asked, names: list[str], chunk: Chunk) -> Summary:
    """`names` are the measures. The baseline is the setting that `paired_by` compares this one with."""
    samples, rate_counts, raw = _samples(setting, asked, names, chunk)
    differences = None
    if baseline is setting:
        differences = Moments.of(np.zeros_like(samples))
    elif baseline:
        plain = Asked(asked.episodes, outage=asked.outage, own_measures=asked.own_measures)
        theirs = dict(zip(baseline.scheme_names, _samples(baseline, plain, names, chunk)[0], strict=True))
        missing = np.full(samples.shape[1:], np.nan)
        differences = _differences(samples, np.array([theirs.get(name, missing) for name in setting.scheme_names]))
    elif asked.paired:
        differences = _differences(samples, samples[0])
    return Summary(Moments.of(samples), differences, rate_counts, raw)


def _differences(samples: Floats, baseline: Floats) -> Moments:
    """Rounding is no difference, though over many trials it would look like a significant one."""
    differences = samples - baseline
    return Moments.of(np.where(abs(differences) <= ROUNDING * abs(samples), 0.0, differences))


def measure_names(settings: Sequence[Setting], asked: Asked) -> list[str]:
    negotiates = any(relay.model.negotiate for setting in settings for relay in setting.each_relay)
    optional = {"steps": negotiates, "outage": asked.outage is not None}
    names = [*MEASURES, *(name for name, applies in optional.items() if applies), *asked.own_measures]
    return [*names, "unsettled"] if any(setting.relays for setting in settings) else names


def _samples(setting: Setting, asked: Asked, names: list[str], chunk: Chunk) -> tuple[Floats, Any, str]:
    """The samples are schemes × measures × trials. An episode's sample is its mean over the rounds."""
    runs, raw = [], []
    rate_counts = np.zeros((len(setting.schemes), (len(RATE_EDGES) + 1) * asked.counts_rates), dtype=np.int64)
    for labels, (true, played) in _runs(setting, asked, chunk):
        samples = np.empty((len(played), len(names), len(true.d)))
        for place, trials in enumerate(played):
            measures, rates = measures_of(setting, true, trials)
            if asked.outage is not None:
                measures["outage"] = (rates < asked.outage).mean(axis=0)
            for name, rule in asked.own_measures.items():
                measures[name] = own_measure(rule, setting, true, trials, rates)
            np.stack([measures[name] for name in names], out=samples[place])
            if asked.counts_rates:
                np.add.at(rate_counts[place], np.searchsorted(RATE_EDGES, rates.ravel()), 1)
            if asked.raw_columns:
                labels["scheme"] = setting.scheme_names[place]
                raw.append(raw_lines(asked.raw_columns, setting, true, trials, rates, labels))
        runs.append(samples)
    whole = np.stack([run.mean(axis=-1) for run in runs], axis=-1) if asked.episodes else runs[0]
    return whole, rate_counts, "".join(raw)


def _runs(setting: Setting, asked: Asked, chunk: Chunk) -> Iterator[tuple[dict[str, Any], PlayedChunk]]:
    """The chunk's independent trials, or each of its episodes. With them come the labels for the raw lines."""
    if asked.episodes:
        for episode in range(chunk.first, chunk.first + chunk.trials):
            yield {"episode": episode + 1, "round": 1}, play_episode(setting, episode)
    else:
        yield {"episode": 1, "round": chunk.first + 1}, play_chunk(setting, chunk)
