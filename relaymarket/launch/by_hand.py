"""`relay --scenario` and `user --scenario`: one node of a scenario's plan, started by hand."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from protocol.errors import BadInput
from protocol.terms import Terms
from relaymarket.launch.plan import Plan, plan
from relaymarket.scenario import Scenario, load
from user_node.channel import Channel


def relay_settings(path: Path, flags: Mapping[str, Any]) -> dict[str, Any]:
    return _plan(load(path), flags).relay.settings


def user_settings(path: Path, flags: Mapping[str, Any]) -> dict[str, Any]:
    """These are arguments of `run_user`, with the user's channel in each round."""
    scenario, name = load(path), flags["name"]
    if name not in scenario.names:
        raise BadInput(f"{path} has no user '{name}'. Give --name one of: {', '.join(scenario.names[:20])}.")
    channel = _ChannelByRound(scenario, scenario.names.index(name))
    return _plan(scenario, flags).users[name].settings | {"channel": channel}


def _plan(scenario: Scenario, flags: Mapping[str, Any]) -> Plan:
    if scenario.radio and not flags.get("air"):
        raise BadInput(f"{scenario.path} has a radio. Start `relaymarket air` on it, and give its address as --air.")
    terms = Terms.pick({**scenario.terms.for_relay(), **flags})
    return plan(replace(scenario, terms=terms), scenario.rounds if scenario.rounds_stated else None)


class _ChannelByRound:
    def __init__(self, scenario: Scenario, place: int) -> None:
        self._scenario = scenario
        self._place = place
        self._fades = scenario.fades()
        self._fade = next(self._fades)
        self._round = 1

    def __call__(self, round: int) -> Channel:
        if round < self._round:
            # The relay has begun a new run.
            self._fades = self._scenario.fades()
            self._round = 0
        # Each round's fading follows from the one before.
        while self._round < round and self._scenario.varies:
            self._fade = next(self._fades)
            self._round += 1
        a, b, d = self._scenario.channels_at(round, self._fade)
        return Channel(a[self._place], b[self._place], d[self._place])
