"""`relay --scenario` and `user --scenario`: one node of a scenario's plan, started by hand."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from protocol.errors import BadInput
from protocol.terms import Terms
from relaymarket.launch.plan import Plan, plan, relay_named
from relaymarket.scenario import Program, Scenario, load
from user_node.channel import Channel

FIRST_PORT = 5555  # Several relays take the ports from here on, in the scenario's order.


def relay_settings(path: Path, flags: Mapping[str, Any]) -> dict[str, Any]:
    whole = load(path)
    if whole.relays and "relay" not in flags:
        raise BadInput(f"{path} has several relays. Give --relay one of: {', '.join(whole.relays)}.")
    scenario = relay_named(whole, flags["relay"], "--relay") if "relay" in flags else whole
    settings = _plan(scenario, flags).relay.settings
    return settings | {"bind": _address_of(flags["relay"], whole)} if whole.relays else settings


def users_relays(path: Path, flags: Mapping[str, Any], own_flags: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The arguments of `run_user` towards each relay, of which `own_flags` has those that have flags of their own."""
    whole = load(path)
    for relay in own_flags:
        relay_named(whole, relay, "--relay")
    if not whole.relays:
        relay = next(iter(own_flags), "")
        return {relay: user_settings(whole, own_flags.get(relay, flags))}
    return {
        relay: user_settings(scenario, own_flags.get(relay, flags))
        | {"connect": _address_of(relay, whole), "buy_from": whole.buy_from}
        for relay, scenario in whole.relays.items()
    }


def user_settings(scenario: Scenario, flags: Mapping[str, Any]) -> dict[str, Any]:
    """These are arguments of `run_user` for one relay, with the user's channel in each round."""
    name = flags["name"]
    if name not in scenario.names:
        raise BadInput(f"{scenario.path} has no user '{name}'. Give --name one of: {', '.join(scenario.names[:20])}.")
    channel = _ChannelByRound(scenario, scenario.names.index(name))
    return _plan(scenario, flags).users[name].settings | {"channel": channel}


def _address_of(relay: str, whole: Scenario) -> str:
    return f"tcp://127.0.0.1:{FIRST_PORT + list(whole.relays).index(relay)}"


def _plan(scenario: Scenario, flags: Mapping[str, Any]) -> Plan:
    if scenario.radio and not flags.get("air"):
        raise BadInput(f"{scenario.path} has a radio. Start `relaymarket air` on it, and give its address as --air.")
    terms = Terms.pick({**scenario.terms.for_relay(), **flags})
    # Whoever starts the nodes by hand also starts any programs of their own.
    scenario = replace(scenario, terms=terms, programs=(Program(),) * len(scenario.names))
    return plan(scenario, scenario.rounds if scenario.rounds_stated else None)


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
