"""Asks a user's own strategy what to report. The user node, `solve` and the studies all ask it here."""

import reprlib
from functools import partial
from typing import Any

from relaymarket.rules.rule import Rule
from user_node.account import Strategy
from user_node.channel import Channel
from user_node.settlement import Settlement


def load_strategy(strategy: Any) -> Strategy | None:
    """A function or FILE.py:NAME, in the form that a user node calls."""
    return None if strategy is None else partial(report_by, Rule.of(strategy))


def report_by(strategy: Rule, channel: Channel, last: Settlement | None) -> Channel | None:
    """The channel to report in place of the true one, or None to pass. `last` is the user's latest settlement.

    >>> report_by(Rule.of(lambda channel, last: Channel(channel.a, channel.b / 2)), Channel(4, 1), None)
    Channel(a=4.0, b=0.5, d=0.0)
    """
    report = strategy(channel, last)
    if report is None or isinstance(report, Channel):
        return report
    raise strategy.error(f"returned {reprlib.repr(report)}. Return relaymarket.Channel(a, b), or None to pass.")
