"""The game, for callers who may give a researcher's rule as a function or as FILE.py:NAME.

`relay_game` and the nodes load no file. They get each rule from here, loaded, and able to name its file and line.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import relay_game
from relaymarket.rules.rule import loaded

Function = TypeVar("Function", bound=Callable[..., Any])


def _loading_rules(function: Function) -> Function:
    """The same function, with each argument loaded that is or names a rule."""

    @wraps(function, assigned=("__name__", "__qualname__", "__doc__"))
    def call(*arguments: Any, **named: Any) -> Any:
        return function(*map(loaded, arguments), **{name: loaded(value) for name, value in named.items()})

    return cast(Function, call)


solve = _loading_rules(relay_game.solve)
parse_policy = _loading_rules(relay_game.parse_policy)
parse_scheme = _loading_rules(relay_game.parse_scheme)
