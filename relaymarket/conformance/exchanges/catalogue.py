"""Makes cases of the recipes for random exchanges. The same seed and name always give the same script."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from random import Random
from typing import Any

from relaymarket.conformance.cases.catalogue import Case, Keys, SpecSection
from relaymarket.conformance.exchanges.script import Script, ScriptPlayer, play
from relaymarket.conformance.harness.base import Skip

DEFAULT_SEED = 1
IDLES = 33, 65, 125, 305, 605, 1805, 3605  # seconds, just past the time limits that programmers choose
SECTION = SpecSection("random", "Random exchanges")

Write = Callable[[Random, int], Script]  # takes which copy of the recipe this is, from 1
NewPlayer = Callable[[Any, Script], ScriptPlayer]


@dataclass(frozen=True, eq=False)
class Exchange(Case):
    seed: int
    script: Script
    new_player: NewPlayer
    idle: int  # the seconds that it spends waiting
    soak_only: bool

    @property
    def id(self) -> str:
        return f"{self.section.number}/{self.name}"

    def row(self) -> dict[str, object]:
        return super().row() | {"seed": self.seed}

    def run(self, kit: Any) -> None:
        if kit.node.running:
            raise Skip("the relay is already running, and an exchange needs control of its process")
        play(kit, self.new_player(kit, self.script), self.script)

    def with_script(self, script: Script) -> Exchange:
        return replace(self, script=script)


@dataclass(frozen=True)
class _Recipe:
    name: str
    title: str
    write: Write
    copy: int = 1
    idle: int = 0
    soak_only: bool = False


class Recipes:
    def __init__(self, new_player: NewPlayer) -> None:
        self._new_player = new_player
        self._recipes: list[_Recipe] = []

    def add(self, title: str, copies: int = 1, soak_only: bool = False) -> Callable[[Write], None]:
        """Makes a function a recipe, under its own name. Each copy draws other values."""

        def decorate(write: Write) -> None:
            for copy in range(1, copies + 1):
                name = write.__name__.replace("_", "-") + (f"-{copy}" if copies > 1 else "")
                self._recipes.append(_Recipe(name, title, write, copy, soak_only=soak_only))

        return decorate

    def add_idle(self, name: str, title: str, seconds: int, write: Write) -> None:
        """A default run has the shortest idle of each kind, and a soak the longest that it has time for."""
        recipe = _Recipe(f"{name}-{seconds}s", f"{title} for {seconds} s", write, idle=seconds)
        self._recipes.append(replace(recipe, soak_only=seconds > IDLES[0]))

    def exchanges(self, seed: int) -> list[Exchange]:
        return [self._exchange(recipe, seed) for recipe in self._recipes]

    def _exchange(self, recipe: _Recipe, seed: int) -> Exchange:
        keys: Keys = "rather-with" if (recipe.copy + seed) % 2 else "either"
        return Exchange(
            section=SECTION,
            rule="random",
            name=recipe.name,
            title=recipe.title,
            level="MUST",
            keys=keys,
            seed=seed,
            script=recipe.write(Random(f"{seed}/{recipe.name}"), recipe.copy),
            new_player=self._new_player,
            idle=recipe.idle,
            soak_only=recipe.soak_only,
        )


def all_exchanges(role: str, seed: int = DEFAULT_SEED) -> list[Exchange]:
    recipes: Recipes = import_module(f"relaymarket.conformance.exchanges.{role}.recipes").recipes
    return recipes.exchanges(seed)
