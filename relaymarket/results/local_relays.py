"""Several relays inside one process. In each round the users choose among them, and then they take turns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relay_game import Policy
from relay_game.competition import take_turns
from relay_game.market import Floats, Indices
from relaymarket.results.local_market import LocalMarket, Played
from relaymarket.rules.choice import load_choice
from relaymarket.scenario import Channels, Scenario
from user_node.channel import Channel


class PlayedTogether(NamedTuple):
    """One round of all the relays, in the scenario's order."""

    played: list[Played]
    channels: list[Channels]  # Towards each relay, d holds what the others add.
    passes: int
    settled: bool


class LocalRelays:
    def __init__(self, scenario: Scenario, markets: Sequence[LocalMarket]) -> None:
        self._markets = dict(zip(scenario.relays, markets, strict=True))
        self._budgets = np.array([market.budget for market in scenario.markets])
        self._choices = [] if scenario.buy_from == "all" else [load_choice(scenario.buy_from) for _ in scenario.names]

    def play(
        self, round: int, known: Channels, prices: Sequence[Policy | float], chosen: list[set[int]] | None = None
    ) -> PlayedTogether:
        """`known` has an axis for the relays, and `prices` has one for each. `chosen` is from `elsewhere`."""
        markets, elsewhere = list(self._markets.values()), chosen or self.elsewhere(known)

        def turn(relay: int, _: Indices, d: Floats) -> Floats:
            channels = Channels(known.a[relay], known.b[relay], d[0])
            rehearsed = markets[relay].rehearse(round, channels, prices[relay], elsewhere[relay])
            grants = np.zeros_like(d)
            grants[0, rehearsed.users] = rehearsed.outcome.grants
            return grants

        turns = take_turns(known.a[None], known.b[None], known.d[None], self._budgets[None], turn)
        channels = [Channels(*towards) for towards in zip(known.a, known.b, turns.d[0], strict=True)]
        played = [
            market.play(round, channels[relay], prices[relay], elsewhere[relay]) for relay, market in enumerate(markets)
        ]
        return PlayedTogether(played, channels, turns.passes.item(), turns.settled.item())

    def elsewhere(self, known: Channels) -> list[set[int]]:
        """For each relay, the users who have not chosen it."""
        elsewhere: dict[str, set[int]] = {name: set() for name in self._markets}
        a, b, d = (values.T.tolist() for values in known)
        for user, choose in enumerate(self._choices):
            channels = {name: Channel(a[user][at], b[user][at], d[user]) for at, name in enumerate(self._markets)}
            last = {name: market.last_settlements.get(user) for name, market in self._markets.items()}
            for name in channels.keys() - set(choose(channels, last)):
                elsewhere[name].add(user)
        return list(elsewhere.values())
