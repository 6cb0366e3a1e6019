"""A scenario's market inside one process, as an honest relay and its users would play it."""

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from protocol.errors import BadInput
from protocol.rule_names import is_own_rule
from relay_game import Context, Model, Outcome, Policy, Scheme, solve_each
from relay_game.market import Floats, Indices
from relaymarket.rules.game import load_utilities
from relaymarket.rules.rule import Rule, loaded
from relaymarket.rules.strategy import report_by
from relaymarket.rules.valuation import valuation_of
from relaymarket.scenario import Channels, Scenario
from user_node.channel import Channel
from user_node.checks.tolerance import TOLERANCE
from user_node.checks.valuation import Valuation
from user_node.settlement import Settlement


class Reporters(NamedTuple):
    """The users who report in a round, in the order of a relay's book."""

    users: Indices
    names: list[str]
    weights: Floats | None
    model: Model


class Played(NamedTuple):
    """One round. `users` are the indices of those who reported, and the arrays follow their order."""

    users: Indices
    told: Channels
    outcome: Outcome[float]
    rejected: int  # This many of the grants would be rejected on a network.


def order_of_names(names: Sequence[str]) -> list[int]:
    """The users' indices in the order of a relay's book, which is the order in which a rule sees them."""
    return sorted(range(len(names)), key=names.__getitem__)


def load_strategies(scenario: Scenario, given: Mapping[str, Any] | None = None) -> dict[str, Rule]:
    """The strategy of each user that has one. Those given by name replace the scenario's."""
    for name in given or {}:
        if name not in scenario.names:
            raise BadInput(f"strategies: {scenario.path} has no user {name!r}. Its first is {scenario.names[0]!r}.")
    named = {**dict(zip(scenario.names, scenario.strategies, strict=True)), **(given or {})}
    return {name: Rule.of(strategy) for name, strategy in named.items() if strategy is not None}


def load_model(scenario: Scenario, utility: Any = None, relaying: Any = None) -> Model:
    """The scenario's utility, relaying and cost. Those that are given replace its own, but not a user's own utility."""
    scenario.check_utilities()
    terms = scenario.terms
    utility = terms.utility if utility is None else utility
    relaying = terms.relaying if relaying is None else relaying
    if scenario.relay_name is not None and relaying not in ("af", terms.relaying):
        raise BadInput(f"{scenario.path}: the copies of several relays add up only under af. Use af, or one relay.")
    if terms.negotiate and any(scenario.own_utilities):
        utility = load_utilities([own or utility for own in scenario.own_utilities])
    return Model.of(loaded(utility), loaded(relaying), terms.cost, terms.negotiate)


def valuations_of(model: Model, users: int) -> list[Valuation]:
    """Each user's own."""
    valuations = {}
    for members, alike in model.by_utility(users):
        valuations.update(dict.fromkeys(members, valuation_of(alike.utility, alike.relaying)))
    return [valuations[user] for user in range(users)]


def weights_of(scenario: Scenario, users: list[int]) -> Floats | None:
    """Of these users, or None where all are 1, which the solver is quicker with."""
    weights = np.array([scenario.weights[user] for user in users])
    return weights if (weights != 1).any() else None


def count_rejected(scheme: Scheme, model: Model, told: Channels, weights: Floats | None, outcome: Outcome[Any]) -> Any:
    """In each market, the grants that cost more than they are worth on the reported channel."""
    if scheme.voluntary and not scheme.rule:
        return 0 if isinstance(outcome.price, float) else np.zeros(outcome.price.shape)
    values = model.value(*told, 1.0 if weights is None else weights, outcome.grants)
    return np.count_nonzero(outcome.payments * (1 - TOLERANCE) > values, axis=-1)


class LocalMarket:
    """Plays round after round. It remembers the last outcome, and the last settlements that a function will ask for."""

    def __init__(
        self,
        scenario: Scenario,
        scheme: Scheme,
        model: Model,
        strategies: Mapping[str, Rule],
        relay_knows_a: bool = False,
    ) -> None:
        """A relay with a radio knows each user's a, and leaves out a report with another."""
        self._relay_knows_a = relay_knows_a
        self._names = scenario.names
        self._scenario = scenario
        self._scheme = scheme
        self._model = model
        self._valuations = valuations_of(model, len(self._names))
        self.last_outcome: Outcome[float] | None = None
        self._order = order_of_names(scenario.names)
        self._everyone = self._reporters(self._order)
        self._strategies = {user: strategies[name] for user, name in enumerate(self._names) if name in strategies}
        self._remembered = range(len(self._names)) if is_own_rule(scenario.buy_from) else self._strategies.keys()
        self.last_settlements: dict[int, Settlement] = {}

    @property
    def last_price(self) -> float | None:
        return None if self.last_outcome is None else self.last_outcome.price

    def frozen(self) -> LocalMarket:
        """A copy to try things on. This market remembers nothing of them, and no rule learns from them."""
        double = copy(self)
        double._scheme = self._scheme.frozen()
        double._strategies = {user: strategy.frozen() for user, strategy in self._strategies.items()}
        double._remembered = range(0)
        return double

    def rehearse(self, round: int, known: Channels, price: Policy | float, elsewhere: Collection[int]) -> Played:
        """What `play` would give."""
        return self.frozen().play(round, known, price.frozen() if isinstance(price, Policy) else price, elsewhere)

    def play(self, round: int, known: Channels, price: Policy | float, elsewhere: Collection[int] = ()) -> Played:
        """`known` is what the users know of their channels."""
        (users, names, weights, model), told = self.reports(known, elsewhere)
        budget, context = self._scenario.budget, Context(names, round, self.last_outcome)
        [outcome] = solve_each(told.a, told.b, budget, price, [self._scheme], told.d, model, weights, context)
        self.last_outcome = outcome
        for user in self._remembered:
            for place in (users == user).nonzero()[0]:
                self.last_settlements[user] = Settlement(
                    round=round,
                    price=outcome.price,
                    k=outcome.k,
                    name=self._names[user],
                    a=told.a.item(place),
                    b=told.b.item(place),
                    d=float(known.d[user]),
                    ideal=float(outcome.ideal[place]),
                    grant=float(outcome.grants[place]),
                    payment=float(outcome.payments[place]),
                    verdict="accepted",
                    true_a=float(known.a[user]),
                    true_b=float(known.b[user]),
                    weight=self._scenario.weights[user],
                    valuation=self._valuations[user],
                )
        rejected = int(count_rejected(self._scheme, model, told, weights, outcome))
        return Played(users=users, told=told, outcome=outcome, rejected=rejected)

    def reports(self, known: Channels, elsewhere: Collection[int] = ()) -> tuple[Reporters, Channels]:
        """Users report what they know, unless they lie, pass or buy elsewhere."""
        a, b, d = np.array(known) if self._strategies else known
        passing = set(elsewhere)
        for user, strategy in self._strategies.items():
            if user in elsewhere:
                continue
            channel = Channel(a.item(user), b.item(user), d.item(user))
            report = report_by(strategy, channel, self.last_settlements.get(user))
            if report is None or (self._relay_knows_a and report.a != channel.a):
                passing.add(user)
            else:
                a[user], b[user] = report.a, report.b
                if not self._model.is_papers:
                    d[user] = report.d or channel.d

        present = self._reporters([user for user in self._order if user not in passing]) if passing else self._everyone
        return present, Channels(a[present.users], b[present.users], d[present.users])

    def _reporters(self, users: list[int]) -> Reporters:
        names, weights = [self._names[user] for user in users], weights_of(self._scenario, users)
        return Reporters(np.array(users, dtype=np.intp), names, weights, self._model.of_users(users))
