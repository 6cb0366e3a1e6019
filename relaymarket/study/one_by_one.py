"""Trials that wait for each other, as a strategy, a negotiation and the rounds of an episode do."""

from typing import Any, NamedTuple

import numpy as np

from relay_game import Equilibrium, Outcome, price_for_round
from relay_game.market import Floats
from relay_game.outcome import PER_MARKET, PER_USER, Origin
from relaymarket.results.local_market import LocalMarket, order_of_names
from relaymarket.results.local_relays import LocalRelays
from relaymarket.scenario import Channels
from relaymarket.scenario.channels.network import PricedRounds
from relaymarket.study.setting import Setting


class Trials(NamedTuple):
    """What one scheme made of a chunk, with the users in the order of their names."""

    outcome: Outcome[Any]  # Of several relays it is an Equilibrium.
    rejected: Floats
    steps: Floats
    told_a: Floats  # These are the reports. They are 0 for a user who made none.
    told_b: Floats


def play_one_by_one(setting: Setting, place: int, known: PricedRounds, is_episode: bool) -> Trials:
    """Under the scheme at this place of the setting. In an episode a held price is that of the trial before."""
    relays = setting.each_relay
    schemes = [relay.schemes[place].fresh() for relay in relays]
    policies = [relay.policy.fresh() for relay in relays]
    markets = []
    for relay, scheme in zip(relays, schemes, strict=True):
        strategies = {name: strategy.fresh() for name, strategy in relay.strategies.items()}
        has_radio = relay.scenario.radio is not None
        markets.append(LocalMarket(relay.scenario, scheme, relay.model, strategies, relay_knows_a=has_radio))
    network = LocalRelays(setting.scenario, markets) if setting.relays else None

    trials, users = known.now.d.shape
    totals = np.zeros((len(relays), trials, len(PER_MARKET) + 2))
    shares = np.zeros((len(relays), trials, len(PER_USER) + 2, users))
    passes, settled = np.ones(trials, dtype=np.int64), np.ones(trials, dtype=bool)
    round = 0
    for trial, held in enumerate(known.held):
        prices: list[Any] = policies
        if is_episode and trial:
            prices = [
                price_for_round(policy, scheme, trial + 1, relay.scenario.terms.reprice_every, market.last_price)
                for relay, policy, scheme, market in zip(relays, policies, schemes, markets, strict=True)
            ]
        elif held and not schemes[0].auction:
            round += 1
            prices = [markets[0].play(round, _one_trial(known.then, trial), policies[0]).outcome.price]
        round += 1
        if network:
            each_played, _, passes[trial], settled[trial] = network.play(round, _one_trial(known.now, trial), prices)
        else:
            each_played = [markets[0].play(round, _one_trial(known.now, trial), prices[0])]
        for at, played in enumerate(each_played):
            outcome = played.outcome
            steps = len(outcome.steps or ())
            totals[at, trial] = [*(getattr(outcome, name) for name in PER_MARKET), played.rejected, steps]
            shares[at, trial][:, played.users] = [*(getattr(outcome, name) for name in PER_USER), *played.told[:2]]

    shares = shares[..., order_of_names(setting.scenario.names)]
    each = [_as_trials(relay, totals[at], shares[at]) for at, relay in enumerate(relays)]
    if not network:
        return each[0]
    outcomes, rejected, each_steps, told_a, told_b = zip(*each, strict=True)
    equilibrium = Equilibrium.of_relays(outcomes, passes, settled)
    told = np.stack(told_a, axis=1), np.stack(told_b, axis=1)
    return Trials(equilibrium, np.stack(rejected).sum(axis=0), np.stack(each_steps).max(axis=0), *told)


def _as_trials(relay: Setting, totals: Floats, shares: Floats) -> Trials:
    *per_market, rejected, steps = totals.T
    *per_user, told_a, told_b = shares.swapaxes(0, 1)
    fields = dict(zip((*PER_MARKET, *PER_USER), (*per_market, *per_user), strict=True))
    return Trials(Outcome.of(fields, Origin(relay.model)), rejected, steps, told_a, told_b)


def _one_trial(channels: Channels, trial: int) -> Channels:
    return Channels(*(values[trial] for values in channels))
