"""`user --scenario`: one user of a scenario, with its channel in each round."""

from pathlib import Path
from typing import Any

from protocol.errors import BadInput
from protocol.rules import names_rule
from relaymarket.scenario import Scenario, load
from user_node.channel import Channel


def arguments_from(path: Path, name: str, air: str | None) -> dict[str, Any]:
    """What the scenario says of this user, as arguments of `run_user`."""
    scenario = load(path)
    if name not in scenario.names:
        raise BadInput(f"{path} has no user '{name}'. Give --name one of: {', '.join(scenario.names[:20])}.")
    if scenario.radio and not air:
        raise BadInput(f"{path} has a radio. Start `relaymarket air` on it, and give its address as --air.")
    place = scenario.names.index(name)
    return {
        "channel": _ChannelByRound(scenario, place),
        "scheme": scenario.scheme or "ksbs",
        "price": scenario.price if scenario.open_book and names_rule(scenario.price) else None,
        "open_book": scenario.open_book,
        "strategy": scenario.strategies[place],
    }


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
