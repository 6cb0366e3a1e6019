"""A scenario and its rules, at one combination of the values that a study varies."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any

import numpy as np

from protocol.combinations import NEGOTIATED_SCHEMES
from protocol.errors import BadInput
from relay_game import PAPER_SCHEMES, Model, Policy, Scheme
from relaymarket.results.local_market import load_model, load_strategies
from relaymarket.rules.game import parse_policy, parse_scheme
from relaymarket.rules.rule import Rule
from relaymarket.scenario import Scenario, changed, load
from relaymarket.scenario.channels.users import NodesTouch

log = logging.getLogger("relaymarket.study")

MAX_POINTS = 100_000


@dataclass(frozen=True)
class Setting:
    point: dict[str, Any]  # These are the varied keys, with their values as the rows show them.
    scenario: Scenario
    seed: int
    policy: Policy
    schemes: tuple[Scheme, ...]
    model: Model
    strategies: Mapping[str, Rule]  # by the user's name
    relays: tuple[Setting, ...] = ()  # Each of several relays has its own policy, model and schemes.

    @property
    def value(self) -> Any:
        """That of the first key."""
        return next(iter(self.point.values()))

    @property
    def each_relay(self) -> tuple[Setting, ...]:
        return self.relays or (self,)

    @property
    def scheme_names(self) -> list[str]:
        return [scheme.name for scheme in self.schemes]

    @property
    def is_random(self) -> bool:
        return self.scenario.varies or self.scenario.radio is not None

    @property
    def has_own_rules(self) -> bool:
        return bool(self.policy.rule or self.strategies or any(scheme.rule for scheme in self.schemes))

    @property
    def needs_last_round(self) -> bool:
        """A strategy, a negotiation and a rule that sees the market use the last round, so a trial waits for it."""
        rules = [self.policy.rule, *(scheme.rule for scheme in self.schemes)]
        sees_market = any(rule and rule.takes_market and not rule.takes_batches for rule in rules)
        return bool(self.strategies or self.model.negotiate or sees_market)


def read_settings(
    source: Scenario | str | os.PathLike[str], key: str, values: Sequence[Any], *rest: Any, **rules: Any
) -> list[Setting]:
    """`read_grid` for one key."""
    return read_grid(source, {key: values}, *rest, **rules)


def read_grid(
    source: Scenario | str | os.PathLike[str],
    varied: Mapping[str, Sequence[Any]],
    overrides: Mapping[str, object],
    seed: int | None = None,
    *,
    price: Any = None,
    schemes: Any = None,
    strategies: Mapping[str, Any] | None = None,
    utility: Any = None,
    relaying: Any = None,
) -> list[Setting]:
    """Loads the scenario at every combination, so that a bad one is refused before any work."""
    rules = {"relay.price": price, "utility": utility, "relaying": relaying}
    fixed = {
        *overrides,
        *(["fading.seed"] if seed is not None else []),
        *(name for name, rule in rules.items() if rule is not None),
    }
    for key in varied:
        if key in fixed:
            raise BadInput(f"{key} is both varied and fixed by another flag. Leave that flag out.")
        if key == "relay.scheme" or (schemes is not None and key.startswith("relays.") and key.endswith(".scheme")):
            raise BadInput("a study compares schemes in its rows. List them with --scheme, and vary another key.")
    if len(varied) > 1 and (points := prod(map(len, varied.values()))) > MAX_POINTS:
        raise BadInput(f"--vary makes {points:,} combinations. Give at most {MAX_POINTS:,}.")

    settings, touching = [], []
    for values in product(*varied.values()):
        point = dict(zip(varied, values, strict=True))
        keys = {**overrides, **point}
        # A scenario holds only text, so a rule that is given as a function goes beside it.
        own = {name: keys.pop(name) if callable(keys.get(name)) else rule for name, rule in rules.items()}
        if own["utility"] is not None:
            keys["utility"] = "rate"  # It stands in for the given one, and goes with every relaying.
        try:
            scenario = changed(source, keys) if isinstance(source, Scenario) else load(source, keys)
        except NodesTouch as error:
            # A map of places is bound to meet a node, and is no less useful with that cell blank.
            if len(varied) == 1:
                raise
            touching.append((_shown(point), error))
            continue
        markets = [
            Setting(
                point=_shown(point),
                scenario=market,
                seed=scenario.seed if seed is None else seed,
                policy=parse_policy(market.terms.price if own["relay.price"] is None else own["relay.price"]),
                schemes=_read_schemes(schemes, scenario),
                model=load_model(market, own["utility"], own["relaying"]),
                strategies=load_strategies(market, strategies),
            )
            for market in scenario.markets
        ]
        settings.append(_of_all_relays(markets, scenario, schemes is not None) if scenario.relays else markets[0])
    if not settings:
        raise touching[0][1]
    for point, _ in touching:
        place = ", ".join(f"{key} = {value}" for key, value in point.items())
        log.warning("%s is left out, as two nodes would be at one point.", place)
    return settings


def _of_all_relays(relays: list[Setting], scenario: Scenario, schemes_given: bool) -> Setting:
    """Relays whose schemes differ keep them, in one row, unless the study names schemes for all."""
    whole = replace(relays[0], scenario=scenario)
    if not schemes_given and len({relay.scenario.terms.scheme for relay in relays}) > 1:
        relays = [replace(relay, schemes=(parse_scheme(relay.scenario.terms.scheme),)) for relay in relays]
        name = "+".join(relay.schemes[0].name for relay in relays)
        whole = replace(whole, schemes=(relays[0].schemes[0]._replace(name=name, title=name),))
    else:
        relays = [replace(relay, schemes=whole.schemes) for relay in relays]
    return replace(whole, relays=tuple(relays))


def _shown(value: Any) -> Any:
    """The value as JSON could hold it."""
    if isinstance(value, Policy | os.PathLike):
        return str(value)
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_shown, value))
    if isinstance(value, Mapping):
        return {key: _shown(part) for key, part in value.items()}
    return Rule.of(value).name if callable(value) else value


def _read_schemes(given: Any, scenario: Scenario) -> tuple[Scheme, ...]:
    """From a list, a mapping by label, or a text with commas. By default they are the paper's and the scenario's."""
    if given is None:
        negotiates = any(market.terms.negotiate for market in scenario.markets)
        given = [*(NEGOTIATED_SCHEMES if negotiates else PAPER_SCHEMES), scenario.terms.scheme]
    if isinstance(given, str):
        given = [part.strip() for part in given.split(",")]
    if isinstance(given, Mapping):
        schemes = [parse_scheme(scheme)._replace(name=str(name), title=str(name)) for name, scheme in given.items()]
    else:
        listed = list(given) if isinstance(given, Iterable) else [given]
        schemes = [parse_scheme(scheme) for place, scheme in enumerate(listed) if scheme not in listed[:place]]
    if not schemes:
        raise BadInput("a study needs at least one scheme. Name one, such as ksbs.")

    # Two lambdas, or files of one name in two folders, would otherwise share their rows.
    seen: Counter[str] = Counter()
    for place, scheme in enumerate(schemes):
        seen[scheme.name] += 1
        if (count := seen[scheme.name]) > 1:
            schemes[place] = scheme._replace(name=f"{scheme.name} ({count})", title=f"{scheme.title} ({count})")
    return tuple(schemes)


def baselines_of(settings: Sequence[Setting], key: str) -> list[Setting]:
    """For each setting, the one that differs from it only in having the first value of this key."""
    firsts: dict[str, Setting] = {}
    baselines = [firsts.setdefault(repr(setting.point | {key: None}), setting) for setting in settings]
    if len({repr(first.point[key]) for first in firsts.values()}) > 1:
        raise BadInput(f"--paired-by {key}: a combination with its first value is left out. Put another value first.")
    return baselines
