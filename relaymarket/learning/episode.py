"""A scenario's rounds, played one at a time by agents. Whoever is no agent does what the scenario says."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import repeat
from math import log, log1p
from typing import Any

import numpy as np

from protocol.combinations import negotiation_clashes
from protocol.errors import BadInput
from protocol.text import first_few
from relay_game import link, price_for_round
from relaymarket.learning import view
from relaymarket.learning.view import Observation, PriceRange
from relaymarket.results.local_market import LocalMarket, Played, load_model, load_strategies, valuations_of
from relaymarket.results.local_relays import LocalRelays
from relaymarket.rules.game import parse_policy, parse_scheme
from relaymarket.rules.rule import Rule
from relaymarket.scenario import Channels, Scenario
from user_node.channel import Channel

Infos = dict[str, dict[str, Any]]


def relay_names(scenario: Scenario) -> list[str]:
    return list(scenario.relays) or [scenario.relay_name or "relay"]


class Episodes:
    """Call `start`, and then `observe` and `play` in turn until `is_over`."""

    def __init__(self, scenario: Scenario, agents: Sequence[str]) -> None:
        names = relay_names(scenario)
        _check_agents(agents, names, scenario)
        self.relays = {name: names.index(name) for name in agents if name in names}
        self.users = {name: scenario.names.index(name) for name in agents if name not in names}
        self.prices: dict[str, PriceRange] = {}  # These are what each relay's next action can ask.
        self.is_over = True
        self._scenario = scenario
        self._models = [load_model(market) for market in scenario.markets]
        self._schemes = [parse_scheme(market.terms.scheme) for market in scenario.markets]
        self._policies = [parse_policy(market.terms.price) for market in scenario.markets]
        for at, market in enumerate(scenario.markets):
            rule = None if at in self.relays.values() else self._policies[at].rule
            for clash in negotiation_clashes(market.terms.negotiate, rule, self._schemes[at].name):
                raise BadInput(clash)
        self._strategies = load_strategies(scenario) | {
            name: Rule.of(partial(self._report, name)) for name in self.users
        }
        self._some_keep_state = any(strategy.keeps_state for strategy in self._strategies.values())
        self._valuations = valuations_of(self._models[0], len(scenario.names))
        self._steady = None if scenario.varies else next(scenario.channels())

    def sizes(self, agent: str) -> tuple[int, int]:
        """Of its observation and its action."""
        return (view.RELAY_SEES, 1) if agent in self.relays else (view.USER_SEES * len(self._models), 2)

    def start(self, seed: int) -> None:
        scenario = self._scenario
        self._markets = []
        for market, scheme, model in zip(scenario.markets, self._schemes, self._models, strict=True):
            strategies = {name: strategy.fresh() for name, strategy in self._strategies.items()}
            self._markets.append(LocalMarket(market, scheme.fresh(), model, strategies))
        self._network = LocalRelays(scenario, self._markets) if scenario.relays else None
        self._own_policies = [policy.fresh() for policy in self._policies]
        self._lies = {name: [0.0, 0.0] for name in self.users}
        self._grants, self._payments, self._worths = np.zeros((3, len(self._markets), len(scenario.names)))
        self._rounds = repeat(self._steady) if self._steady else scenario.channels_from(seed)
        self._round = 0
        self.is_over = False
        self._begin_round()

    def observe(self) -> dict[str, Observation]:
        seen = {}
        for name, at in self.relays.items():
            seen[name], self.prices[name] = self._relay_view(at)
        for name, user in self.users.items():
            seen[name] = self._user_view(user)
        return seen

    def play(self, actions: Mapping[str, Any]) -> tuple[dict[str, float], Infos]:
        """Each agent's reward, and what else became of it."""
        if self.is_over:
            raise BadInput("no episode is under way. Call reset().")
        if missing := [name for name in (*self.relays, *self.users) if name not in actions]:
            raise BadInput(f"there is no action for {first_few(missing, 5)}. Give one for each agent.")
        self._lies = {name: view.read_action(actions[name], size=2) for name in self.users}
        prices = self._prices(actions)
        if self._network:
            played, towards, _, _ = self._network.play(self._round, self._channels, prices, self._elsewhere)
        else:
            played, towards = [self._markets[0].play(self._round, self._channels, prices[0])], [self._channels]

        infos: Infos = {}
        for name, at in self.relays.items():
            infos[name] = {key: getattr(played[at].outcome, key) for key in ("price", "sold", "revenue", "profit")}
        if self.users or self._network:
            infos |= self._settle(played, towards)
        rewards = {name: info["profit" if name in self.relays else "utility"] for name, info in infos.items()}
        self.is_over = self._round == self._scenario.rounds
        if not self.is_over:
            self._begin_round()
        return rewards, infos

    def _begin_round(self) -> None:
        self._round += 1
        self._channels = next(self._rounds)
        self._elsewhere = self._network.elsewhere(self._channels) if self._network else [set()]

    def _report(self, name: str, channel: Channel, last: object) -> Channel:
        return view.report_for(channel, self._lies[name])

    def _prices(self, actions: Mapping[str, Any]) -> list[Any]:
        """A relay that holds its price holds an agent's too."""
        asked: list[Any] = list(self._own_policies)
        for name, at in self.relays.items():
            asked[at] = self.prices[name].price_at(actions[name])
        return [
            price_for_round(price, scheme, self._round, stated.terms.reprice_every, market.last_price)
            for price, scheme, stated, market in zip(
                asked, self._schemes, self._scenario.markets, self._markets, strict=True
            )
        ]

    def _settle(self, played: list[Played], towards: list[Channels]) -> Infos:
        """Notes what each user bought, and says what the agents among them got on their true channels."""
        self._grants[:] = self._payments[:] = 0
        for at, each in enumerate(played):
            self._grants[at, each.users], self._payments[at, each.users] = each.outcome.grants, each.outcome.payments
        return {name: self._benefit(user, towards) for name, user in self.users.items()}

    def _benefit(self, user: int, towards: list[Channels]) -> dict[str, float]:
        grants, paid = self._grants[:, user].tolist(), sum(self._payments[:, user].tolist())
        for at, channels in enumerate(towards):
            a, b, d = (values.item(user) for values in channels)
            buyer = self._valuations[user].buyer(a, b, d, self._scenario.weights[user])
            self._worths[at, user] = buyer.value(grants[at])
        # Towards the last relay, d holds what the final grants of all the others add.
        rate = log1p(d + buyer.added_snr(grants[-1])) / log(2)
        return {"grant": sum(grants), "payment": paid, "rate": rate, "utility": buyer.utility(grants[-1]) - paid}

    def _towards(self, at: int) -> Channels:
        """Before a round, a user can only count on the grants that the other relays gave it last."""
        a, b, d = self._channels
        if not self._network:
            return self._channels
        added = link.snr(a, b, 0.0, self._grants)
        return Channels(a[at], b[at], d + np.delete(added, at, axis=0).sum(axis=0))

    def _relay_view(self, at: int) -> tuple[Observation, PriceRange]:
        """All agents act at once, so a user who is one is seen to lie as it did in the last round."""
        market, budget = self._markets[at], np.float64(self._scenario.markets[at].budget)
        asked = market.frozen() if self._some_keep_state else market
        (users, _, weights, model), told = asked.reports(self._towards(at), self._elsewhere[at])
        valuations = []
        if isinstance(model.utility, tuple):
            for members, alike in model.by_utility(len(users)):
                a, b, d = (values[members] for values in told)
                valuations.append(alike.valuation(a, b, d, 1.0 if weights is None else weights[members], budget))
        elif len(users):
            valuations.append(model.valuation(*told, 1.0 if weights is None else weights, budget))
        return view.relay_view(valuations, budget, model.cost, market.last_outcome)

    def _user_view(self, user: int) -> Observation:
        seen = []
        for at, market in enumerate(self._scenario.markets):
            a, b, d = (values.item(user) for values in self._towards(at))
            grant, payment, worth = (values.item(at, user) for values in (self._grants, self._payments, self._worths))
            seen += view.user_view(a, b, d, market.budget, grant, payment, worth)
        return np.array(seen, dtype=np.float32)


def _check_agents(agents: Sequence[str], relays: list[str], scenario: Scenario) -> None:
    known = [*relays, *scenario.names]
    if not agents or len(set(agents)) < len(agents):
        raise BadInput(f"agents is {agents!r:.60}. Name each once, from {first_few(known, 10)}.")
    for name in agents:
        if name not in known:
            raise BadInput(f"{scenario.path} has no relay or user {name!r:.40}. Choose from {first_few(known, 10)}.")
        if known.count(name) > 1:
            raise BadInput(f"{scenario.path}: {name} is the name of a relay and of a user. Rename the user.")
