"""A scenario's rounds as an honest relay and its users would settle them, computed in one process."""

from collections.abc import Iterator
from typing import Any

from relay_game import parse_scheme, price_for_round, rate, rate_spread, solve
from relaymarket.runs.rows import round_row, true_channels
from relaymarket.scenario import Scenario


def solved_rounds(scenario: Scenario, scheme: str | None = None) -> Iterator[dict[str, Any]]:
    """Each round as its JSON object. A named scheme adds the measures by which the paper compares them."""
    sharing, last_price = parse_scheme(scheme or "ksbs"), None
    for round, (a, b, d) in enumerate(scenario.channels(), 1):
        price = price_for_round(scenario.policy, sharing, round, scenario.reprice_every, last_price)
        outcome = solve(a, b, scenario.budget, price, sharing, d)
        last_price, grants = float(outcome.price), outcome.grants
        rates = rate(a, b, d, grants)
        columns = {"a": a, "b": b, "ideal": outcome.ideal, "grant": grants, "payment": outcome.payments}
        entries = zip(scenario.names, *(column.tolist() for column in columns.values()), strict=True)
        measures = {"scheme": scheme, "sum_rate": float(rates.sum()), "rate_spread": float(rate_spread(rates))}
        row = {
            "round": round,
            "budget": scenario.budget,
            **{key: float(getattr(outcome, key)) for key in ("price", "clearing_price", "k", "sold", "revenue")},
            **(measures if scheme else {}),
            "users": [dict(zip(("name", *columns), entry, strict=True)) for entry in entries],
        }
        yield round_row(row, true_channels(scenario.names, a, b, d))
