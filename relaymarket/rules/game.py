"""The game, for callers who may give a researcher's rule as a function or as FILE.py:NAME.

`relay_game` and the nodes load no file. They get each rule from here, loaded, and able to name its file and line.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, cast

import relay_game
from protocol.rule_names import is_own_rule
from relaymarket.rules.rule import loaded


def load_utilities(utilities: Sequence[Any]) -> tuple[Any, ...]:
    """One for each user. Users who name the same rule share it, so that they can answer in one call."""
    rules = {utility: loaded(utility) for utility in set(filter(is_own_rule, utilities))}
    return tuple(rules[utility] if is_own_rule(utility) else utility for utility in utilities)


def _each_loaded(value: Any) -> Any:
    """Several relays may each have a rule, in a list."""
    return [loaded(each) for each in value] if type(value) in (list, tuple) else loaded(value)


def _loading_rules[Function: Callable[..., Any]](function: Function, load: Callable[[Any], Any] = loaded) -> Function:
    """The same function, with each argument loaded that is or names a rule."""

    @wraps(function, assigned=("__name__", "__qualname__", "__doc__"))
    def call(*arguments: Any, **named: Any) -> Any:
        if isinstance(utilities := named.get("utility"), list | tuple):
            named["utility"] = load_utilities(utilities)
        return function(*map(load, arguments), **{name: load(value) for name, value in named.items()})

    return cast(Function, call)


solve = _loading_rules(relay_game.solve)
solve_relays = _loading_rules(relay_game.solve_relays, _each_loaded)
parse_policy = _loading_rules(relay_game.parse_policy)
parse_scheme = _loading_rules(relay_game.parse_scheme)
