"""Which rules carry something from one round to the next, so that their trials are not independent."""

import dis
import inspect
from typing import Any

from protocol.rule_names import is_own_rule
from relaymarket.rules.rule import Rule
from relaymarket.study.setting import Setting


def rules_with_state(setting: Setting, place: int) -> list[str]:
    """The names of those that play under the scheme at this place: classes, and functions that read `last`."""
    found = []
    for relay in setting.each_relay:
        rules: list[Any] = [relay.policy.rule, relay.schemes[place].rule]
        found += [rule for rule in rules if rule and (rule.learns or _reads_markets_last(rule))]
    of_users = list(setting.strategies.values())
    if setting.relays and is_own_rule(setting.scenario.buy_from):
        of_users.append(Rule.of(setting.scenario.buy_from))
    found += [rule for rule in of_users if rule.learns or _reads_second_argument(rule)]
    return [rule.name for rule in found]


def _reads_markets_last(rule: Rule) -> bool:
    return rule.takes_market and not rule.takes_batches and "last" in _names_read(rule)


def _reads_second_argument(rule: Rule) -> bool:
    """Every strategy is handed its last settlement, but many never look at it."""
    return not _names_read(rule).isdisjoint(list(rule.parameters)[1:2])


def _names_read(rule: Rule) -> set[object]:
    function = inspect.unwrap(getattr(rule.target, "func", rule.target))
    names: set[object] = set()
    for instruction in dis.get_instructions(function) if inspect.isfunction(function) else ():
        if "LOAD" in instruction.opname:
            # One instruction may load two variables.
            names.update(instruction.argval if isinstance(instruction.argval, tuple) else [instruction.argval])
    return names
