"""A scenario's market inside one process, as an honest relay and its users would play it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from protocol.errors import BadInput
from relay_game import Outcome, Policy, Scheme, solve
from relaymarket.rules.rule import Rule
from relaymarket.rules.strategy import report_by
from relaymarket.scenario import Channels, Scenario
from user_node.channel import Channel
from user_node.settlement import Settlement


class Played(NamedTuple):
    """One round. `users` are the indices of those who reported, and the arrays follow their order."""

    users: list[int]
    a: list[float]  # as reported
    b: list[float]
    outcome: Outcome[float]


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


class LocalMarket:
    """Plays round after round, and remembers the last settlement of each user that has a strategy."""

    def __init__(
        self, scenario: Scenario, scheme: Scheme, strategies: Mapping[str, Rule], relay_knows_a: bool = False
    ) -> None:
        """A relay with a radio knows each user's a, and leaves out a report with another."""
        self._relay_knows_a = relay_knows_a
        self._names = scenario.names
        self._budget = scenario.budget
        self._scheme = scheme
        self._order = order_of_names(scenario.names)
        self._strategies = {user: strategies[name] for user, name in enumerate(self._names) if name in strategies}
        self._last: dict[int, Settlement] = {}

    def play(self, round: int, known: Channels, price: Policy | float) -> Played:
        """`known` is what the users know of their channels. Those without a strategy report it."""
        a, b, d = (values.tolist() for values in known)
        passing = set()
        for user, strategy in self._strategies.items():
            report = report_by(strategy, Channel(a[user], b[user], d[user]), self._last.get(user))
            if report is None or (self._relay_knows_a and report.a != a[user]):
                passing.add(user)
            else:
                a[user], b[user] = report.a, report.b

        users = [user for user in self._order if user not in passing]
        a, b, d = ([values[user] for user in users] for values in (a, b, d))
        outcome = solve(np.array(a), np.array(b), self._budget, price, self._scheme, np.array(d))
        for place, user in enumerate(users):
            if user in self._strategies:
                self._last[user] = Settlement(
                    round=round,
                    price=outcome.price,
                    k=outcome.k,
                    name=self._names[user],
                    a=a[place],
                    b=b[place],
                    d=d[place],
                    ideal=float(outcome.ideal[place]),
                    grant=float(outcome.grants[place]),
                    payment=float(outcome.payments[place]),
                    verdict="accepted",
                    true_a=float(known.a[user]),
                    true_b=float(known.b[user]),
                )
        return Played(users=users, a=a, b=b, outcome=outcome)
