"""An exchange's script: a list of steps, which can still be played when any of them are taken out."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from inspect import getdoc
from random import Random
from typing import Any, Protocol

from relaymarket.conformance.harness.base import Harness
from relaymarket.conformance.harness.transcript import Transcript

# It takes the player, the step's count and the step's details. The first line of its docstring describes the step,
# and may hold {count}, a plural's {s}, and the details as {0}, {1} and so on.
Action = Callable[..., object]


@dataclass(frozen=True)
class Step:
    action: Action
    seed: int  # its own, so that it draws the same values when other steps are taken out
    count: int = 1  # of rounds, users or seconds
    details: tuple[str, ...] = ()

    @property
    def text(self) -> str:
        line = (getdoc(self.action) or "").partition("\n")[0].rstrip(".")
        return line.format(*self.details, count=f"{self.count:,}", s="s" * (self.count != 1))


@dataclass(frozen=True)
class Script:
    seed: int  # for what is drawn before the first step
    steps: tuple[Step, ...]
    settings: Mapping[str, Any]  # for the player; each recipes.py explains them


class NotPossible(Exception):
    """The step does not apply to the market as it is, and is left out."""


class CannotGoOn(Exception):
    """The exchange cannot go on, through no fault of the node."""


class ScriptPlayer(Protocol):
    random: Random

    def begin(self) -> None: ...

    def finish(self) -> None: ...


def step(random: Random, action: Action, count: int = 1, *details: str) -> Step:
    return Step(action, seed=random.getrandbits(32), count=count, details=details)


def mixture(random: Random, weights: Mapping[Action, float], length: int) -> list[Step]:
    """Steps drawn by weight. Each mixture favours some actions, so that they also come several times in a row."""
    favoured = [weight * random.choice((0.5, 1, 1, 3)) for weight in weights.values()]
    return [step(random, action) for action in random.choices(list(weights), favoured, k=length)]


def play(kit: Harness, player: ScriptPlayer, script: Script) -> None:
    """Raises the first breach of a MUST. If there is none, it raises the first breach of a SHOULD."""
    with suppress(CannotGoOn):
        player.begin()
        for kit.steps_played, current in enumerate(script.steps, 1):
            kit.note(f"step {kit.steps_played}: {current.text}")
            player.random = Random(current.seed)
            with suppress(NotPossible):
                current.action(player, current.count, *current.details)
        player.finish()
    if kit.unmet:
        failure, events, kit.steps_played = kit.unmet
        kit.transcript = Transcript(events)
        raise failure
