"""A scenario's rounds, computed without a network: for `relaymarket solve` and the Python API."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from relay_game import price_for_round, rate_spread
from relaymarket.results.local_market import LocalMarket, load_strategies
from relaymarket.results.rows import Row, round_row, true_channels
from relaymarket.rules.game import parse_policy, parse_scheme
from relaymarket.scenario import Scenario, load

ROUND_COLUMNS = ("round", "scheme", "budget", "price", "clearing_price", "k", "sold", "revenue")
USER_COLUMNS = ("name", "a", "b", "true_a", "true_b", "ideal", "grant", "payment", "utility", "rate")


def load_scenario(path: str | os.PathLike[str], overrides: Mapping[str, object] | None = None) -> Scenario:
    """The scenario in a TOML file or a users table, or a shipped example. `overrides` replace its keys.

    >>> load_scenario("fading", {"users": 2, "relay.power_db": 10}).names
    ('ada', 'ben')
    """
    return load(path, overrides)


def solve_scenario(
    scenario: Scenario | str | os.PathLike[str],
    *,
    price: str | float | Callable[..., Any] | None = None,
    scheme: str | Callable[..., Any] | None = None,
    strategies: Mapping[str, str | Callable[..., Any] | None] | None = None,
) -> list[Row]:
    """A row for each user in each round, as `relaymarket solve --csv` prints them.

    The price, the scheme and the strategies, which go by the user's name, replace the scenario's own.

    >>> [(row["name"], round(row["grant"], 3)) for row in solve_scenario("static", scheme="even")][-1]
    ('near', 10.541)
    """
    loaded = scenario if isinstance(scenario, Scenario) else load(scenario)
    return list(flat_rows(solved_rounds(loaded, scheme, price, strategies)))


def solved_rounds(
    scenario: Scenario, scheme: Any = None, price: Any = None, strategies: Mapping[str, Any] | None = None
) -> Iterator[Row]:
    """Each round as its JSON object. A named scheme adds the measures by which the paper compares them."""
    is_named = scenario.scheme_stated or scheme is not None
    sharing = parse_scheme(scenario.terms.scheme if scheme is None else scheme)
    policy = parse_policy(scenario.terms.price if price is None else price)
    market = LocalMarket(scenario, sharing, load_strategies(scenario, strategies))
    last_price = None
    for round, channels in enumerate(scenario.channels(), 1):
        asked = price_for_round(policy, sharing, round, scenario.terms.reprice_every, last_price)
        users, a, b, outcome = market.play(round, channels, asked)
        last_price = outcome.price
        columns = {
            "name": [scenario.names[user] for user in users],
            "a": a,
            "b": b,
            "ideal": outcome.ideal.tolist(),
            "grant": outcome.grants.tolist(),
            "payment": outcome.payments.tolist(),
        }
        row: Row = {"round": round, "budget": scenario.budget}
        row |= {key: getattr(outcome, key) for key in ("price", "clearing_price", "k", "sold", "revenue")}
        if is_named:
            rates = outcome.rates(*(values[users] for values in channels))
            row |= {"scheme": sharing.name, "sum_rate": float(rates.sum()), "rate_spread": float(rate_spread(rates))}
        row["users"] = [dict(zip(columns, entry, strict=True)) for entry in zip(*columns.values(), strict=True)]
        yield round_row(row, true_channels(scenario.names, *channels))


def flat_rows(rounds: Iterable[Row]) -> Iterator[Row]:
    """Each user's entry, behind the fields of its round."""
    for row in rounds:
        of_round = {key: row.get(key, "ksbs") if key == "scheme" else row[key] for key in ROUND_COLUMNS}
        for user in row["users"]:
            yield of_round | {key: user[key] for key in USER_COLUMNS}
