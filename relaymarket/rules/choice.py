"""Turns `buy_from` into the function that chooses a user's relays. It needs no NumPy."""

import reprlib
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from protocol.errors import BadInput
from protocol.rule_names import names_rule
from relaymarket.rules.rule import Rule
from user_node.channel import Channel
from user_node.choice import CHOICES, Choice
from user_node.settlement import Settlement


def load_choice(buy_from: Any) -> Choice:
    """For "all", "strongest", FILE.py:NAME or a function. Load it once for each user, as a class keeps a state."""
    if not isinstance(buy_from, str) or names_rule(buy_from):
        return partial(chosen_by, Rule.of(buy_from))
    if buy_from not in CHOICES:
        raise BadInput(f"{buy_from!r:.40} is no way to choose relays. Give {', '.join(CHOICES)} or FILE.py:NAME.")
    return CHOICES[buy_from]


def chosen_by(rule: Rule, channels: Mapping[str, Channel], last: Mapping[str, Settlement | None]) -> list[str]:
    """A researcher's function returns one relay's name, several, or None to buy from nobody.

    >>> chosen_by(Rule.of(lambda channels, last: max(channels)), {"north": Channel(4, 1), "south": Channel(2, 1)}, {})
    ['south']
    """
    answer = rule(dict(channels), dict(last))
    if answer is None:
        return []
    names = list(answer) if isinstance(answer, Iterable) and not isinstance(answer, str) else [answer]
    if not all(isinstance(name, str) and name in channels for name in names):
        raise rule.error(f"returned {reprlib.repr(answer)}. Return some of the names {list(channels)}, or None.")
    return [name for name in channels if name in names]
