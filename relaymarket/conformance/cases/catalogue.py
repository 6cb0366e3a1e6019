"""Cases, the sections of the specification that they belong to, and choosing among them."""

import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import cache
from importlib import import_module
from inspect import getdoc
from typing import Any, Literal

from protocol.errors import BadInput

Play = Callable[[Any], object]  # takes a RelayHarness or a UserHarness

# How a case runs. `either` is for one on which keys have no bearing: it runs once, since starting a node is costly.
# `rather-with` also runs once, but with keys where it may.
Keys = Literal["with", "without", "both", "either", "rather-with"]


@dataclass(frozen=True, eq=False)
class Case(ABC):
    section: SpecSection
    rule: str
    name: str
    title: str
    level: str
    keys: Keys

    @property
    def id(self) -> str:
        return f"{self.section.number}/{self.rule}/{self.name}"

    @abstractmethod
    def run(self, kit: Any) -> None:
        """Takes a RelayHarness or a UserHarness, and raises Failure or Skip unless the node passes."""

    def modes(self, with_keys: bool | None) -> list[bool]:
        """For each run of the case, whether it has keys. `with_keys` confines the runs to one sort."""
        possible = {"with": [True], "without": [False], "rather-with": [True, False]}.get(self.keys, [False, True])
        allowed = [keys for keys in possible if with_keys in (None, keys)]
        return allowed[:1] if self.keys in ("either", "rather-with") else allowed

    def row(self) -> dict[str, object]:
        return {"id": self.id, "rule": self.rule, "level": self.level, "title": self.title}

    def matches(self, pattern: str) -> bool:
        """Whether a pattern, which may have wildcards, names this case, its section or its rule."""
        number = str(self.section.number)
        forms = self.id, number, self.rule, f"{number}/{self.rule}", f"{self.rule}/{self.name}"
        return any(fnmatchcase(form, pattern.rstrip("/")) for form in forms)


@dataclass(frozen=True, eq=False)
class RuleCase(Case):
    """A case that tries one rule, the same way each time."""

    play: Play

    def run(self, kit: Any) -> None:
        self.play(kit)


Plan = Sequence[tuple[Case, bool]]  # each case, and whether with keys


@dataclass(eq=False)
class SpecSection:
    number: int | str
    title: str
    keys: Keys = "both"  # for its cases that do not say
    cases: list[Case] = field(default_factory=list, repr=False)

    @property
    def heading(self) -> str:
        return f"{self.number}. {self.title}" if isinstance(self.number, int) else self.title

    def add(self, rule: str, name: str, title: str, play: Play, level: str = "MUST", keys: Keys | None = None) -> None:
        self.cases.append(RuleCase(self, rule, name, title, level, keys or self.keys, play))

    def must(self, rule: str, keys: Keys | None = None) -> Callable[[Play], None]:
        """Makes a function a case. Its name ends the id, and the first line of its docstring is the title."""
        return self._decorator(rule, "MUST", keys)

    def should(self, rule: str, keys: Keys | None = None) -> Callable[[Play], None]:
        return self._decorator(rule, "SHOULD", keys)

    def _decorator(self, rule: str, level: str, keys: Keys | None) -> Callable[[Play], None]:
        return lambda play: self.add(rule, play.__name__.replace("_", "-"), title_of(play), play, level, keys)


def title_of(function: object) -> str:
    return (getdoc(function) or "").partition("\n")[0].rstrip(".")


def all_cases(role: str) -> list[Case]:
    package = import_module(f"relaymarket.conformance.cases.{role}")
    modules = [import_module(f"{package.__name__}.{found.name}") for found in pkgutil.iter_modules(package.__path__)]
    return [case for module in modules for case in module.section.cases]


@cache
def rules_of(role: str) -> dict[str, Case]:
    """Each rule's first case, which knows its level and its section."""
    return {case.rule: case for case in reversed(all_cases(role))}


def choose(role: str, only: Sequence[str] = (), exclude: Sequence[str] = (), more: Sequence[Case] = ()) -> list[Case]:
    """Those of the role's cases, and of `more`, that the patterns of --only and --exclude leave."""
    cases = [*all_cases(role), *more]
    only, exclude = patterns(only), patterns(exclude)
    for pattern in *only, *exclude:
        if not any(case.matches(pattern) for case in cases):
            near = get_close_matches(pattern, [form for case in cases for form in (case.id, case.rule)], n=1)
            guess = f" Did you mean {near[0]}?" if near else ""
            raise BadInput(f"no case for a {role} matches {pattern!r}.{guess} --list shows them all.")
    return [case for case in cases if any(map(case.matches, only or "*")) and not any(map(case.matches, exclude))]


def patterns(flags: Sequence[str]) -> list[str]:
    return [part.strip() for text in flags for part in text.split(",")]
