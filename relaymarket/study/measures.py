"""What a study measures in each trial. Rates and surplus are on the true channels, whatever the users told."""

import reprlib
from collections.abc import Iterable, Mapping
from copy import deepcopy
from types import SimpleNamespace
from typing import Any

import numpy as np

from protocol.errors import BadInput
from relay_game import Equilibrium, link, rate_spread
from relay_game.market import TINY, Floats
from relay_game.outcome import PER_MARKET, PER_USER
from relaymarket.results.local_market import order_of_names
from relaymarket.rules.rule import Rule
from relaymarket.scenario import Channels
from relaymarket.study.one_by_one import Trials
from relaymarket.study.setting import Setting

MEASURES = ("price", "sold", "revenue", "sum_rate", "rate_spread", "k", "surplus", "profit", "rejected", "jain")
TAKEN_NAMES = (*MEASURES, "steps", "outage", "unsettled", "lying_gain", "rates", "value", "scheme", "vary")


def measures_of(setting: Setting, true: Channels, trials: Trials) -> tuple[dict[str, Any], Floats]:
    """MEASURES, `steps` and `unsettled` in each trial, and the rates as users × trials."""
    outcome, order = trials.outcome, order_of_names(setting.scenario.names)
    model, weights = setting.model.of_users(order), np.take(setting.scenario.weights, order)
    if isinstance(outcome, Equilibrium):
        sold, revenue, profit = (values.sum(axis=1) for values in (outcome.sold, outcome.revenue, outcome.profit))
        # Each relay's price counts by the power that it sold.
        price = np.average(outcome.price, axis=1, weights=np.where(sold[:, None] > 0, outcome.sold, 1.0))
        k, unsettled = outcome.k.min(axis=1), ~outcome.settled
        rates = outcome.rates(*true).T
        gained = weights * (model.worth(outcome.snrs(*true)) - model.worth(true.d))
    else:
        price, sold, revenue, k = outcome.price, outcome.sold, outcome.revenue, outcome.k
        profit, unsettled = revenue - model.cost * sold, np.zeros(len(k))
        # NumPy adds up a few users many times faster if they lie on the first axis.
        a, b, d, grants = (np.ascontiguousarray(values.T) for values in (*true, outcome.grants))
        if model.is_papers:
            added = link.snr(a, b, 0.0, grants)  # It serves both the rates and the surplus, which saves time.
            rates, gained = link.capacity(d + added), weights * added.T
        else:
            rates, gained = model.rate(a, b, d, grants), model.value(a.T, b.T, d.T, weights, grants.T)
    sum_rate, squares = rates.sum(axis=0), np.einsum("ut,ut->t", rates, rates)
    measures = {
        "price": price,
        "sold": sold,
        "revenue": revenue,
        "sum_rate": sum_rate,
        "rate_spread": rate_spread(rates.T),
        "k": np.maximum(k, 0.0),  # Under sum-rate, k has no lower bound and no useful mean.
        "surplus": gained.sum(axis=1) - revenue,
        "profit": profit,
        "rejected": trials.rejected,
        "jain": (sum_rate**2 + TINY) / (len(rates) * squares + TINY),  # Users without any rate count as equal.
        "steps": trials.steps,
        "unsettled": unsettled,
    }
    return measures, rates


def load_measures(given: Any) -> dict[str, Rule]:
    """A researcher's measures by their columns, from one function or FILE.py:NAME, a list, or a mapping by column."""
    if isinstance(given, Mapping):
        named = [(str(name), Rule.of(measure)) for name, measure in given.items()]
    else:
        listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        rules = [Rule.of(measure) for measure in listed if measure is not None]
        named = [(rule.name.rpartition(":")[2], rule) for rule in rules]
    measures: dict[str, Rule] = {}
    for name, rule in named:
        if name in TAKEN_NAMES or name in measures or name.endswith(("_se", "_diff")):
            raise BadInput(f"--measure {rule}: the column {name} is taken, or ends in _se or _diff. Rename it.")
        measures[name] = rule
    return measures


def own_measure(rule: Rule, setting: Setting, true: Channels, trials: Trials, rates: Floats) -> Floats:
    """Calls a researcher's measure, which gets copies, and checks what it returns."""
    scenario = setting.scenario
    budgets = np.array([market.budget for market in scenario.markets])
    fields = {name: getattr(trials.outcome, name) for name in (*PER_MARKET, *PER_USER)}
    costs = np.array([relay.model.cost for relay in setting.each_relay])
    chunk = SimpleNamespace(
        **fields,
        **true._asdict(),
        profit=fields["revenue"] - costs * fields["sold"],
        rates=rates.T,
        names=tuple(sorted(scenario.names)),
        weights=np.take(scenario.weights, order_of_names(scenario.names)),
        budget=budgets if setting.relays else scenario.budget,
    )
    answer = rule.fresh()(deepcopy(chunk))
    wanted = f"Return one finite number for each trial: shape ({len(true.d)},)."
    try:
        numbers = np.array(answer, dtype=np.float64)
    except TypeError, ValueError:
        raise rule.error(f"returned {reprlib.repr(answer)}. {wanted}") from None
    if numbers.shape != (len(true.d),):
        raise rule.error(f"returned shape {numbers.shape}. {wanted}")
    if not np.isfinite(numbers).all():
        raise rule.error(f"returned {numbers[~np.isfinite(numbers)][0]}. {wanted}")
    return numbers
