"""The trials of several relays, solved as one batch."""

import numpy as np

from relay_game import SCHEMES, Context, Equilibrium
from relay_game.competition import Rival, compete
from relaymarket.results.local_market import count_rejected, order_of_names, weights_of
from relaymarket.scenario import Channels
from relaymarket.study.one_by_one import Trials
from relaymarket.study.setting import Setting


def chooses_in_batch(setting: Setting, place: int) -> bool:
    """Whether a user who buys elsewhere can stand in the batch as one without a link. Rules and `even` count users."""
    counts_users = any(
        relay.has_own_rules or relay.schemes[place].allocate is SCHEMES["even"].allocate for relay in setting.relays
    )
    buy_from = setting.scenario.buy_from
    return buy_from == "all" or (buy_from == "strongest" and not counts_users)


def play_relays_together(setting: Setting, place: int, true: Channels) -> Trials:
    """Under the scheme at this place of the setting. The users are in the order of their names."""
    rivals = [Rival(relay.policy.fresh(), relay.schemes[place].fresh(), relay.model) for relay in setting.relays]
    scenario, (a, b, d) = setting.scenario, true
    if scenario.buy_from == "strongest":
        is_chosen = np.arange(len(rivals))[:, None] == b.argmax(axis=1, keepdims=True)
        a, b = a * is_chosen, b * is_chosen
    weights = weights_of(scenario, order_of_names(scenario.names))
    budgets = np.array([market.budget for market in scenario.markets])
    outcomes, turns = compete(a, b, d, weights, budgets, rivals, Context(sorted(scenario.names)))
    rejected = np.zeros(len(a))
    for relay, (rival, outcome) in enumerate(zip(rivals, outcomes, strict=True)):
        told = Channels(a[:, relay], b[:, relay], turns.d[:, relay])
        rejected += count_rejected(rival.scheme, rival.model, told, weights, outcome)
    return Trials(Equilibrium.of_relays(outcomes, turns.passes, turns.settled), rejected, np.zeros(len(a)), a, b)
