"""The trials of several relays, and what they come to for the network as a whole."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from relay_game import SCHEMES, Context, Equilibrium, Outcome, rate_spread
from relay_game.competition import Rival, compete
from relay_game.market import Floats
from relay_game.outcome import PER_MARKET, PER_USER, Origin
from relaymarket.results.local_market import LocalMarket, count_rejected, order_of_names, weights_of
from relaymarket.results.local_relays import LocalRelays
from relaymarket.scenario import Channels
from relaymarket.study.setting import Setting

Competed = tuple[Equilibrium, Floats, Floats]  # With it come the rejected grants and the steps of each trial.


def play_relays(setting: Setting, place: int, true: Channels) -> Competed:
    """Under the scheme at this place of the setting. The result has the users in the order of their names."""
    rivals = [Rival(relay.policy.fresh(), relay.schemes[place].fresh(), relay.model) for relay in setting.relays]
    buy_from = setting.scenario.buy_from
    # To these it matters whether a user buys elsewhere, or only has no link.
    counts_users = any(relay.has_own_rules for relay in setting.relays) or any(
        rival.scheme.allocate is SCHEMES["even"].allocate for rival in rivals
    )
    chooses_in_batch = buy_from == "all" or (buy_from == "strongest" and not counts_users)
    if any(relay.needs_last_round for relay in setting.relays) or not chooses_in_batch:
        return _play_one_by_one(setting, rivals, true)
    return _play_together(setting, rivals, true)


def _play_together(setting: Setting, rivals: list[Rival], true: Channels) -> Competed:
    scenario = setting.scenario
    order = order_of_names(scenario.names)
    a, b, d = (values[..., order] for values in true)
    if scenario.buy_from == "strongest":
        b = b * (np.arange(len(rivals))[:, None] == b.argmax(axis=1, keepdims=True))
    weights, budgets = weights_of(scenario, order), np.array([market.budget for market in scenario.markets])
    outcomes, turns = compete(a, b, d, weights, budgets, rivals, Context(sorted(scenario.names)))
    rejected = np.zeros(len(a))
    for relay, (rival, outcome) in enumerate(zip(rivals, outcomes, strict=True)):
        told = Channels(a[:, relay], b[:, relay], turns.d[:, relay])
        rejected += count_rejected(rival.scheme, rival.model, told, weights, outcome)
    return Equilibrium.of_relays(outcomes, turns.passes, turns.settled), rejected, np.zeros(len(a))


def _play_one_by_one(setting: Setting, rivals: list[Rival], true: Channels) -> Competed:
    markets = []
    for relay, rival in zip(setting.relays, rivals, strict=True):
        strategies = {name: strategy.fresh() for name, strategy in relay.strategies.items()}
        markets.append(LocalMarket(relay.scenario, rival.scheme, rival.model, strategies))
    network = LocalRelays(setting.scenario, markets)
    prices = [rival.price for rival in rivals]
    rounds = [network.play(round, Channels(*trial), prices) for round, trial in enumerate(zip(*true, strict=True), 1)]

    order, outcomes = order_of_names(setting.scenario.names), []
    for place, rival in enumerate(rivals):
        played = [together.played[place] for together in rounds]
        fields = {name: np.array([getattr(each.outcome, name) for each in played]) for name in PER_MARKET}
        for name in PER_USER:
            values = np.zeros(true.d.shape)
            for trial, each in enumerate(played):
                values[trial, each.users] = getattr(each.outcome, name)
            fields[name] = values[:, order]
        outcomes.append(Outcome.of(fields, Origin(rival.model)))
    passes, settled = np.array([each.passes for each in rounds]), np.array([each.settled for each in rounds])
    rejected = np.array([sum(each.rejected for each in together.played) for together in rounds])
    steps = np.array([max(len(each.outcome.steps or ()) for each in together.played) for together in rounds])
    return Equilibrium.of_relays(outcomes, passes, settled), rejected, steps


def network_measures(setting: Setting, true: Channels, outcome: Equilibrium) -> Sequence[Any]:
    """From the price to the profit, in each trial. A user's rate and surplus come from all its copies together."""
    order = order_of_names(setting.scenario.names)
    model, weights = setting.model.of_users(order), np.take(setting.scenario.weights, order)
    sold, revenue = outcome.sold.sum(axis=1), outcome.revenue.sum(axis=1)
    # Each relay's price counts by the power that it sold.
    price = np.average(outcome.price, axis=1, weights=np.where(sold[:, None] > 0, outcome.sold, 1.0))
    rates = outcome.rates(*true)
    gained = weights * (model.worth(outcome.snrs(*true)) - model.worth(true.d))
    k = np.maximum(outcome.k.min(axis=1), 0.0)
    surplus, profit = gained.sum(axis=1) - revenue, outcome.profit.sum(axis=1)
    return price, sold, revenue, rates.sum(axis=1), rate_spread(rates), k, surplus, profit
