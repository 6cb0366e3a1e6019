"""A loaded scenario: the relay's terms, the users, and their channels in each round.

A scenario with [[relays]] holds in `relays` an ordinary scenario of one relay for each of them, by name and in order:

    for name, market in scenario.relays.items():
        market.terms, market.relay_host, market.channels(), market.write_channels(folder), market.save(path)

Each has all the users, with their links towards that relay, and d as the direct link alone. It is planned, saved,
loaded and changed like any other, and has its name as `relay_name`.

Of the whole, what concerns the users and the rounds holds as it is, and `channels`, `draw` and `draw_priced` have an
axis for the relays. The rest is the first relay's.
"""

import json
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from protocol.errors import BadInput
from protocol.terms import Terms
from protocol.text import file_stem
from relaymarket.scenario import saving
from relaymarket.scenario.channels.fading import Fade
from relaymarket.scenario.channels.geometry import Positions
from relaymarket.scenario.channels.network import Amplitudes, Channels, Network, PricedRounds, side_by_side
from relaymarket.scenario.sections.document import Document
from relaymarket.scenario.sections.programs import Program
from relaymarket.scenario.sections.radio import Radio

_BUFFERED_LINES = 50_000
MOST_WRITTEN_CHANNELS = 50_000_000  # This is rounds times users. As JSON Lines they take about 4 GB.


@dataclass(frozen=True)
class Scenario:
    """Rules are held as text, with the whole path of their file. Tuples are in the order of `names`."""

    path: Path
    names: tuple[str, ...]
    terms: Terms
    scheme_stated: bool
    rounds: int
    rounds_stated: bool  # Whether the file or an override gave `rounds`.
    strategies: tuple[str | None, ...]
    weights: tuple[float, ...]
    own_utilities: tuple[str | None, ...]
    radio: Radio | None
    relay_host: str | None
    relay_address: str | None
    hosts: tuple[str | None, ...]
    relay_program: Program
    programs: tuple[Program, ...]
    _network: Network = field(repr=False, compare=False)
    _document: Document = field(repr=False, compare=False)
    buy_from: str = "all"  # It is for `rules.choice.load_choice`.
    relay_name: str | None = None  # Only one of several relays has a name.
    relays: Mapping[str, Scenario] = field(default_factory=dict, repr=False)  # It is empty for one relay.

    @property
    def markets(self) -> list[Scenario]:
        """A scenario of one relay for each relay, however many there are."""
        return list(self.relays.values()) or [self]

    @property
    def budget(self) -> float:
        return self.terms.budget

    @property
    def utilities(self) -> tuple[Any, ...]:
        """Each user's own utility, or else the market's."""
        return tuple(own or self.terms.utility for own in self.own_utilities)

    @property
    def folder(self) -> Path:
        """Where the scenario's paths start."""
        return self._document.folder

    @property
    def follows_trace(self) -> bool:
        """Whether measurements or motion change the mean gains from round to round."""
        return self._network.moves

    @property
    def varies(self) -> bool:
        """Whether one round's channels can differ from another's."""
        return self._network.moves or self._network.fading is not None

    @property
    def seed(self) -> int:
        return self._network.fading.seed if self._network.fading else 0

    @property
    def in_milliwatts(self) -> bool:
        return "noise_dbm" in self._document.top.values

    @property
    def in_metres(self) -> bool:
        return "carrier_hz" in self._document.top.values

    def check_utilities(self) -> None:
        """This is left until a market is played, since a flag may still turn negotiation on."""
        for name, utility in zip(self.names, self.utilities, strict=True):
            if utility != self.terms.utility and not self.terms.negotiate:
                raise BadInput(
                    f"{self.path}: {name} has a utility of its own, but a relay that reads reports needs one utility "
                    "for all. Give --negotiate, or take `utility` from the users, and state it once, at the top."
                )

    def channels(self) -> Iterator[Channels]:
        """The users' channels in rounds 1 to `rounds`. A shorter run is the start of a longer one."""
        return self.channels_from(self.seed)

    def channels_from(self, seed: int) -> Iterator[Channels]:
        """The channels that the scenario would have with this seed for its fading."""
        if self.relays:
            return map(side_by_side, zip(*(market.channels_from(seed) for market in self.markets), strict=True))
        return self._network.rounds(self.rounds, seed)

    def amplitudes(self) -> Iterator[Amplitudes]:
        """The complex links behind `channels`, from round 1 and without end."""
        return (self.amplitudes_at(round, fade) for round, fade in enumerate(self.fades(), 1))

    def fades(self) -> Iterator[Fade | None]:
        """The state of the fading, from round 1 and without end, for `channels_at` and `amplitudes_at`."""
        return self._network.fades()

    def positions(self, round: int = 1) -> Positions | None:
        """Where the nodes are in a round, or None if no user is stated by position."""
        positions = self._network.positions(np.array([round]))
        return positions and Positions(*(points[0] for points in positions))

    def channels_at(self, round: int, fade: Fade | None = None, positions: Positions | None = None) -> Channels:
        """Any one round, perhaps with the nodes elsewhere. Without a fade, each gain is at its mean."""
        return self._network.channels_at(round, fade, positions)

    def amplitudes_at(self, round: int, fade: Fade | None = None, positions: Positions | None = None) -> Amplitudes:
        """The complex links behind `channels_at`."""
        return self._network.amplitudes_at(round, fade, positions)

    def draw(self, rng: np.random.Generator, trials: int) -> Channels:
        """Independent markets, as arrays of trials × users: fresh fading, and any of the rounds of a trace."""
        if self.relays:
            return side_by_side(network.draw(its_rng, trials, self.rounds) for network, its_rng in self._each_with(rng))
        return self._network.draw(rng, trials, self.rounds)

    def draw_priced(self, rng: np.random.Generator, trials: int) -> PricedRounds:
        """Rounds taken at random from long runs: the channels when each one's price was set, and its own."""
        if self.relays and any(market.terms.reprice_every > 1 for market in self.markets):
            raise BadInput(
                f"{self.path}: a study of several relays holds no price from round to round. Take out reprice_every."
            )
        if self.terms.reprice_every == 1:
            channels = self.draw(rng, trials)
            return PricedRounds(then=channels, now=channels, held=np.zeros(trials, dtype=bool))
        return self._network.draw_pairs(rng, trials, self.rounds, self.terms.reprice_every)

    def _each_with(self, rng: np.random.Generator) -> list[tuple[Network, np.random.Generator]]:
        """All relays start from the same random numbers, so that they draw the same rounds and direct links."""
        first, *others = self.markets
        return [(first._network, rng), *((market._network, deepcopy(rng)) for market in others)]

    def save(self, path: Path, with_programs: bool = True) -> None:
        """Writes a scenario that gives this same market from its new place, and a folder of the files that it reads."""
        saving.save(self._document, path, with_programs)

    def check_channels_fit(self) -> None:
        """Refuses a run whose channels are too many to write out before it starts."""
        most_rounds = MOST_WRITTEN_CHANNELS // (len(self.names) * len(self.markets))
        if self.varies and self.rounds > most_rounds:
            raise BadInput(
                f"{self.path}: channels that change are written out before the run, and {self.rounds:,} rounds "
                f"of them are too many. With these users, give --rounds {most_rounds} or fewer."
            )

    def write_channels(self, folder: Path) -> list[Path]:
        """Writes a file for each user's `--channel`, with a line whenever its channel changes."""
        folder.mkdir(parents=True, exist_ok=True)
        paths = [folder / f"{file_stem(name)}.jsonl" for name in self.names]
        for path in paths:
            path.write_bytes(b"")
        lines: list[list[str]] = [[] for _ in paths]
        buffered, before = 0, np.full((len(paths), 3), np.nan)
        rounds = self.rounds if self.varies else 1
        for round, channels in enumerate(self._network.rounds(rounds), 1):
            now = np.column_stack(channels)
            changed = np.flatnonzero((now != before).any(axis=1))
            for index, (a, b, d) in zip(changed, now[changed].tolist(), strict=True):
                lines[index].append(json.dumps({"round": round, "a": a, "b": b, "d": d}) + "\n")
            buffered, before = buffered + len(changed), now
            if buffered >= _BUFFERED_LINES or round == rounds:
                for path, waiting in zip(paths, lines, strict=True):
                    with path.open("a", encoding="utf-8") as file:
                        file.writelines(waiting)
                    waiting.clear()
                buffered = 0
        return paths
