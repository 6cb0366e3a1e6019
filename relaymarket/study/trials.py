"""One chunk of trials. Its numbers depend on its setting and its place alone, never on where or when it runs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from relay_game import Outcome, Scheme, rate, rate_spread, snr, solve, solve_each
from relay_game.market import Floats
from relaymarket.results.local_market import LocalMarket, order_of_names
from relaymarket.scenario import Channels
from relaymarket.scenario.channels.network import PricedRounds
from relaymarket.study.estimates import estimated
from relaymarket.study.moments import Moments
from relaymarket.study.setting import Setting

MEASURES = ("price", "sold", "revenue", "sum_rate", "rate_spread", "k", "surplus")


class Chunk(NamedTuple):
    number: int  # picks its stream of random numbers
    trials: int


def run_chunk(setting: Setting, chunk: Chunk) -> Moments:
    """The moments of each measure under each scheme."""
    true, outcomes = play_chunk(setting, chunk)
    return Moments.of(np.array([_measures(true, outcome) for outcome in outcomes]))


def play_chunk(setting: Setting, chunk: Chunk) -> tuple[Channels, list[Outcome[Any]]]:
    """The true channels and each scheme's outcome, with the users in the order of their names."""
    scenario = setting.scenario
    rng = np.random.default_rng(np.random.SeedSequence(setting.seed, spawn_key=(chunk.number,)))
    drawn = scenario.draw_priced(rng, chunk.trials)
    known = _with_errors(rng, drawn, scenario.budget, scenario.radio.pilots) if scenario.radio else drawn
    order = order_of_names(scenario.names)
    if setting.strategies:
        outcomes = [_play_one_by_one(setting, scheme.fresh(), known) for scheme in setting.schemes]
    else:
        outcomes = _play_together(setting, in_order(known, order))
    return in_order(drawn, order).now, outcomes


def in_order(rounds: PricedRounds, order: list[int]) -> PricedRounds:
    """The same rounds, with the users in that order."""
    if order == sorted(order):
        return rounds
    then, now = (Channels(*(values.take(order, axis=1) for values in part)) for part in (rounds.then, rounds.now))
    return PricedRounds(then=then, now=now, held=rounds.held)


def _with_errors(rng: np.random.Generator, true: PricedRounds, budget: float, pilots: int) -> PricedRounds:
    now = estimated(rng, true.now, budget, pilots)
    if not true.held.any():
        return PricedRounds(then=now, now=now, held=true.held)
    earlier = estimated(rng, true.then, budget, pilots)
    return PricedRounds(then=Channels(*np.where(true.held[:, None], earlier, now)), now=now, held=true.held)


def _play_together(setting: Setting, known: PricedRounds) -> list[Outcome[Any]]:
    """Where all users report what they know, the trials are one batch."""
    then, now, held = known
    budget, schemes = setting.scenario.budget, [scheme.fresh() for scheme in setting.schemes]
    if not held.any():
        return solve_each(now.a, now.b, budget, setting.policy.fresh(), schemes, now.d)
    old_price = solve(then.a, then.b, budget, setting.policy.fresh()).price
    prices = [setting.policy.fresh() if scheme.auction else old_price for scheme in schemes]
    return [solve(now.a, now.b, budget, price, scheme, now.d) for price, scheme in zip(prices, schemes, strict=True)]


def _play_one_by_one(setting: Setting, scheme: Scheme, known: PricedRounds) -> Outcome[Any]:
    """A strategy sees its last settlement, so each trial has to wait for the one before."""
    strategies = {name: strategy.fresh() for name, strategy in setting.strategies.items()}
    market = LocalMarket(setting.scenario, scheme, strategies, relay_knows_a=setting.scenario.radio is not None)
    policy = setting.policy.fresh()
    totals: dict[str, Floats] = {
        name: np.empty(len(known.held)) for name in ("price", "clearing_price", "k", "sold", "revenue")
    }
    shares: dict[str, Floats] = {name: np.zeros(known.now.a.shape) for name in ("ideal", "grants", "payments")}
    round = 0
    for trial, held in enumerate(known.held):
        price: Any = policy
        if held and not scheme.auction:
            round += 1
            price = market.play(round, _one_trial(known.then, trial), policy).outcome.price
        round += 1
        played = market.play(round, _one_trial(known.now, trial), price)
        for name, values in totals.items():
            values[trial] = getattr(played.outcome, name)
        for name, values in shares.items():
            values[trial, played.users] = getattr(played.outcome, name)
    order = order_of_names(setting.scenario.names)
    return Outcome(**totals, **{name: values[:, order] for name, values in shares.items()})


def _one_trial(channels: Channels, trial: int) -> Channels:
    return Channels(*(values[trial] for values in channels))


def _measures(true: Channels, outcome: Outcome[Any]) -> Sequence[Floats]:
    """MEASURES in each trial. Rates and surplus come from the true channels, whatever was reported."""
    # NumPy adds up a few users many times faster if they lie on the first axis.
    a, b, d, grants = (np.ascontiguousarray(values.T) for values in (*true, outcome.grants))
    rates = rate(a, b, d, grants)
    surplus = snr(a, b, 0.0, grants).sum(axis=0) - outcome.revenue
    k = np.maximum(outcome.k, 0.0)  # Under sum-rate, k has no lower bound and no useful mean.
    return outcome.price, outcome.sold, outcome.revenue, rates.sum(axis=0), rate_spread(rates.T), k, surplus
