"""One chunk of trials. Its numbers depend on its setting and its place alone, never on where or when it runs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from relay_game import SCHEMES, Context, Outcome, Policy, Scheme, solve_each
from relay_game.market import Floats
from relaymarket.results.local_market import count_rejected, order_of_names, weights_of
from relaymarket.scenario import Channels
from relaymarket.scenario.channels.network import PricedRounds
from relaymarket.study.estimates import estimated
from relaymarket.study.one_by_one import Trials, play_one_by_one
from relaymarket.study.relays import chooses_in_batch, play_relays_together
from relaymarket.study.setting import Setting

# These are the true channels and each scheme's trials, with the users in the order of their names.
PlayedChunk = tuple[Channels, list[Trials]]


class Chunk(NamedTuple):
    number: int  # picks its stream of random numbers
    trials: int
    part: range | None = None  # All its trials are drawn, but only these are played.
    first: int = 0  # This many trials of the study come before those that it plays.


def play_chunk(setting: Setting, chunk: Chunk) -> PlayedChunk:
    """Independent trials."""
    scenario = setting.scenario
    rng = np.random.default_rng(np.random.SeedSequence(setting.seed, spawn_key=(chunk.number,)))
    drawn = scenario.draw_priced(rng, chunk.trials)
    known = _with_errors(rng, drawn, scenario.budget, scenario.radio.pilots) if scenario.radio else drawn
    if chunk.part:
        drawn, known = _part_of(drawn, chunk.part), _part_of(known, chunk.part)
    return _play(setting, drawn, known, is_episode=False)


def play_episode(setting: Setting, episode: int) -> PlayedChunk:
    """The scenario's rounds in order. The first episode has the channels of `solve` with the study's seed."""
    scenario = setting.scenario
    rng = np.random.default_rng(np.random.SeedSequence(setting.seed, spawn_key=(episode, 2)))
    seed = int(rng.integers(2**63)) if episode else setting.seed
    channels = Channels(*map(np.array, zip(*scenario.channels_from(seed), strict=True)))
    drawn = PricedRounds(then=channels, now=channels, held=np.zeros(scenario.rounds, dtype=bool))
    known = _with_errors(rng, drawn, scenario.budget, scenario.radio.pilots) if scenario.radio else drawn
    return _play(setting, drawn, known, is_episode=True)


def _play(setting: Setting, drawn: PricedRounds, known: PricedRounds, is_episode: bool) -> PlayedChunk:
    order, relays = order_of_names(setting.scenario.names), setting.each_relay
    waits = any(relay.needs_last_round for relay in relays)
    if is_episode:
        waits |= any(relay.has_own_rules or relay.scenario.terms.reprice_every > 1 for relay in relays)
    if not waits and not setting.relays:
        return in_order(drawn, order).now, _play_together(setting, in_order(known, order))
    played = []
    for place in range(len(setting.schemes)):
        if waits or not chooses_in_batch(setting, place):
            played.append(play_one_by_one(setting, place, known, is_episode))
        else:
            played.append(play_relays_together(setting, place, in_order(known, order).now))
    return in_order(drawn, order).now, played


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
    steps = np.zeros(len(held))
    return [
        Trials(outcome, count_rejected(scheme, setting.model, now, weights, outcome), steps, now.a, now.b)
        for scheme, outcome in zip(schemes, outcomes, strict=True)
    ]
