"""Plays both sides of a negotiation in one process, for `solve`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from relay_game.arguments import batch_shape
from relay_game.market import Floats, PerMarket
from relay_game.model import Model
from relay_game.negotiation.answers import Quote
from relay_game.negotiation.search import Agreement, Negotiation, negotiate
from relay_game.outcome import PER_MARKET, PER_USER, Outcome
from relay_game.policy import Policy


def negotiate_markets(
    policy: Policy,
    scheme: str,
    model: Model,
    last: Outcome[Any] | None,
    value: PerMarket,
    budget: PerMarket,
    columns: dict[str, Floats],
) -> dict[str, Any]:
    """The fields of an Outcome, and the steps. `columns` has a, b, and maybe d and weights, as markets × users."""
    shapes = {name: column.shape[:-1] for name, column in columns.items()}
    shape = batch_shape(**shapes, budget=budget.shape, price=value.shape)
    users = columns["a"].shape[-1]
    given = columns["a"], columns["b"], columns.get("d", 0.0), columns.get("weights", 1.0)
    channels = [np.broadcast_to(column, (*shape, users)) for column in given]
    budget, value = np.broadcast_to(budget, shape), np.broadcast_to(value, shape)
    start = (last.price, last.clearing_price) if last else None

    fields = {name: np.empty(shape) for name in PER_MARKET} | {name: np.empty((*shape, users)) for name in PER_USER}
    steps = np.empty(shape, dtype=object)
    for market in np.ndindex(shape):
        power = float(budget[market])
        search = negotiate(users, power, policy._replace(value=float(value[market])), scheme, model.cost, start)
        agreed = _answer_until_agreed(search, _users(model, power, *(column[market] for column in channels)))
        for name in "price", "clearing_price", "k", "ideal", "grants":
            fields[name][market] = getattr(agreed, name)
        steps[market] = agreed.steps
    fields["sold"] = fields["grants"].sum(axis=-1)
    fields["revenue"] = fields["price"] * fields["sold"]
    fields["payments"] = fields["price"][..., None] * fields["grants"]
    if not shape:
        return {**fields, **{name: float(fields[name]) for name in PER_MARKET}, "steps": steps.item()}
    return {**fields, "steps": steps}


def _answer_until_agreed(search: Negotiation, answer: Callable[[list[Quote]], Floats]) -> Agreement:
    try:
        quotes = next(search)
        while True:
            quotes = search.send(answer(quotes))
    except StopIteration as end:
        agreed: Agreement = end.value
        return agreed


def _users(model: Model, budget: float, *channels: Floats) -> Callable[[list[Quote]], Floats]:
    """A function that answers quotes for every user. Those with the same utility answer together."""
    users = len(channels[0])
    groups = []
    for members, alike in model.by_utility(users):
        a, b, d, weights = (column[members] for column in channels)
        valuation = alike.valuation(a, b, d, weights, np.float64(budget))
        groups.append((members, valuation.of_markets(np.array([0]))))

    def answer(quotes: list[Quote]) -> Floats:
        prices, ks = np.transpose(quotes)
        answers = np.empty((users, len(quotes)))
        for members, valuation in groups:
            answers[members] = valuation.ideal(prices) if ks.min() == 1 else valuation.least_power(prices, ks)
        return answers

    return answer
