"""One chunk of trials. Its numbers depend on its setting and its place alone, never on where or when it runs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from relay_game import SCHEMES, Context, Equilibrium, Outcome, Policy, Scheme, rate_spread, solve_each
from relay_game.market import Floats
from relaymarket.results.local_market import LocalMarket, count_rejected, order_of_names, weights_of
from relaymarket.scenario import Channels
from relaymarket.scenario.channels.network import PricedRounds
from relaymarket.study.estimates import estimated
from relaymarket.study.moments import Moments
from relaymarket.study.relays import network_measures, play_relays
from relaymarket.study.setting import Setting

MEASURES = ("price", "sold", "revenue", "sum_rate", "rate_spread", "k", "surplus", "profit", "rejected")


class Chunk(NamedTuple):
    number: int  # picks its stream of random numbers
    trials: int
    part: range | None = None  # All its trials are drawn, but only these are played.


class Trials(NamedTuple):
    """What one scheme made of a chunk."""

    outcome: Outcome[Any]
    rejected: Floats
    steps: Floats


def run_chunk(setting: Setting, chunk: Chunk) -> Moments:
    """The moments of each measure under each scheme."""
    true, played = play_chunk(setting, chunk)
    return Moments.of(np.array([_measures(setting, true, trials) for trials in played]))


def play_chunk(setting: Setting, chunk: Chunk) -> tuple[Channels, list[Trials]]:
    """The true channels and each scheme's outcome, with the users in the order of their names."""
    scenario = setting.scenario
    rng = np.random.default_rng(np.random.SeedSequence(setting.seed, spawn_key=(chunk.number,)))
    drawn = scenario.draw_priced(rng, chunk.trials)
    known = _with_errors(rng, drawn, scenario.budget, scenario.radio.pilots) if scenario.radio else drawn
    if chunk.part:
        drawn, known = _part_of(drawn, chunk.part), _part_of(known, chunk.part)
    order = order_of_names(scenario.names)
    if setting.relays:
        outcomes = [Trials(*play_relays(setting, place, known.now)) for place in range(len(setting.schemes))]
    elif setting.needs_last_round:
        outcomes = [_play_one_by_one(setting, scheme.fresh(), known) for scheme in setting.schemes]
    else:
        outcomes = _play_together(setting, in_order(known, order))
    return in_order(drawn, order).now, outcomes


def in_order(rounds: PricedRounds, order: list[int]) -> PricedRounds:
    """The same rounds, with the users in that order."""
    if order == sorted(order):
        return rounds
    then, now = (Channels(*(values.take(order, axis=-1) for values in part)) for part in (rounds.then, rounds.now))
    return PricedRounds(then=then, now=now, held=rounds.held)


def _part_of(rounds: PricedRounds, trials: range) -> PricedRounds:
    then, now = (Channels(*(values[trials] for values in part)) for part in (rounds.then, rounds.now))
    return PricedRounds(then=then, now=now, held=rounds.held[trials])


def _with_errors(rng: np.random.Generator, true: PricedRounds, budget: float, pilots: int) -> PricedRounds:
    now = estimated(rng, true.now, budget, pilots)
    if not true.held.any():
        return PricedRounds(then=now, now=now, held=true.held)
    earlier = estimated(rng, true.then, budget, pilots)
    return PricedRounds(then=Channels(*np.where(true.held[:, None], earlier, now)), now=now, held=true.held)


def solve_trials(setting: Setting, told: Channels, price: Any, schemes: Sequence[Scheme]) -> list[Outcome[Any]]:
    """A batch of markets, whose users are in the order of their names."""
    scenario = setting.scenario
    weights, context = weights_of(scenario, order_of_names(scenario.names)), Context(sorted(scenario.names))
    return solve_each(told.a, told.b, scenario.budget, price, schemes, told.d, setting.model, weights, context)


def price_alone(setting: Setting, told: Channels, policy: Policy) -> Floats:
    """The scheme has no say in the price, and the even split is the quickest."""
    return np.asarray(solve_trials(setting, told, policy, [SCHEMES["even"]])[0].price)


def _play_together(setting: Setting, known: PricedRounds) -> list[Trials]:
    """Where all users report what they know, the trials are one batch."""
    then, now, held = known
    schemes = [scheme.fresh() for scheme in setting.schemes]
    if held.any():
        old_price = price_alone(setting, then, setting.policy.fresh())
        outcomes = []
        for scheme in schemes:
            outcomes += solve_trials(setting, now, setting.policy.fresh() if scheme.auction else old_price, [scheme])
    else:
        outcomes = solve_trials(setting, now, setting.policy.fresh(), schemes)
    weights = weights_of(setting.scenario, order_of_names(setting.scenario.names))
    return [
        Trials(outcome, count_rejected(scheme, setting.model, now, weights, outcome), steps=np.zeros(len(held)))
        for scheme, outcome in zip(schemes, outcomes, strict=True)
    ]


def _play_one_by_one(setting: Setting, scheme: Scheme, known: PricedRounds) -> Trials:
    strategies = {name: strategy.fresh() for name, strategy in setting.strategies.items()}
    has_radio = setting.scenario.radio is not None
    market = LocalMarket(setting.scenario, scheme, setting.model, strategies, relay_knows_a=has_radio)
    policy = setting.policy.fresh()
    totals: dict[str, Floats] = {
        name: np.empty(len(known.held)) for name in ("price", "clearing_price", "k", "sold", "revenue")
    }
    shares: dict[str, Floats] = {name: np.zeros(known.now.a.shape) for name in ("ideal", "grants", "payments")}
    rejected, steps = np.empty((2, len(known.held)))
    round = 0
    for trial, held in enumerate(known.held):
        price: Any = policy
        if held and not scheme.auction:
            round += 1
            price = market.play(round, _one_trial(known.then, trial), policy).outcome.price
        round += 1
        played = market.play(round, _one_trial(known.now, trial), price)
        rejected[trial] = played.rejected
        steps[trial] = len(played.outcome.steps or ())
        for name, values in totals.items():
            values[trial] = getattr(played.outcome, name)
        for name, values in shares.items():
            values[trial, played.users] = getattr(played.outcome, name)
    order = order_of_names(setting.scenario.names)
    return Trials(Outcome(**totals, **{name: values[:, order] for name, values in shares.items()}), rejected, steps)


def _one_trial(channels: Channels, trial: int) -> Channels:
    return Channels(*(values[trial] for values in channels))


def _measures(setting: Setting, true: Channels, trials: Trials) -> Sequence[Floats]:
    """MEASURES, the steps and whether it is unsettled, in each trial. Rates and surplus are on the true channels."""
    (outcome, rejected, steps), scenario, model = trials, setting.scenario, setting.model
    if isinstance(outcome, Equilibrium):
        return *network_measures(setting, true, outcome), rejected, steps, ~outcome.settled
    order = order_of_names(scenario.names)
    weights = np.take(scenario.weights, order)
    # NumPy adds up a few users many times faster if they lie on the first axis.
    a, b, d, grants = (np.ascontiguousarray(values.T) for values in (*true, outcome.grants))
    rates = model.rate(a, b, d, grants)
    surplus = model.of_users(order).value(a.T, b.T, d.T, weights, grants.T).sum(axis=1) - outcome.revenue
    profit = outcome.revenue - model.cost * outcome.sold
    k = np.maximum(outcome.k, 0.0)  # Under sum-rate, k has no lower bound and no useful mean.
    sum_rate, spread = rates.sum(axis=0), rate_spread(rates.T)
    return (
        outcome.price,
        outcome.sold,
        outcome.revenue,
        sum_rate,
        spread,
        k,
        surplus,
        profit,
        rejected,
        steps,
        np.zeros(len(k)),
    )
