"""A scenario's rounds, computed without a network: for `relaymarket solve` and the Python API."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from protocol.combinations import negotiation_clashes
from protocol.errors import BadInput
from protocol.messages import Step
from protocol.rule_names import public_name
from protocol.text import counted
from relay_game import Policy, price_for_round, rate_spread
from relay_game.link import capacity
from relaymarket.results.local_market import LocalMarket, Played, load_model, load_strategies, valuations_of
from relaymarket.results.local_relays import LocalRelays
from relaymarket.results.rows import RoundRow, UserRow, true_channels
from relaymarket.rules.game import parse_policy, parse_scheme
from relaymarket.scenario import Channels, Scenario, changed, load

log = logging.getLogger("relaymarket.solve")

ROUND_COLUMNS = ("round", "scheme", "budget", "price", "clearing_price", "k", "sold", "revenue")
USER_COLUMNS = ("name", "a", "b", "true_a", "true_b", "ideal", "grant", "payment", "utility", "rate")
COLUMNS = (*ROUND_COLUMNS, *USER_COLUMNS, "profit")
RELAY_COLUMNS = ("relay", "settled")  # These follow where there are several relays.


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
    utility: str | Callable[..., Any] | None = None,
    relaying: str | Callable[..., Any] | None = None,
    negotiate: bool | None = None,
) -> list[dict[str, Any]]:
    """A row for each user in each round, as `relaymarket solve --csv` prints them.

    The keyword arguments replace the scenario's own. The strategies go by the user's name.

    >>> [(row["name"], round(row["grant"], 3)) for row in solve_scenario("static", scheme="even")][-1]
    ('near', 10.541)
    """
    loaded = scenario if isinstance(scenario, Scenario) else load(scenario)
    if negotiate is not None:
        loaded = changed(loaded, {"relay.negotiate": bool(negotiate)})
    return list(flat_rows(solved_rounds(loaded, scheme, price, strategies, utility, relaying)))


def solved_rounds(
    scenario: Scenario,
    scheme: Any = None,
    price: Any = None,
    strategies: Mapping[str, Any] | None = None,
    utility: Any = None,
    relaying: Any = None,
) -> Iterator[RoundRow]:
    """Each round in turn, with a row for each relay."""
    relays = [_SolvedRelay(market, scheme, price, strategies, utility, relaying) for market in scenario.markets]
    if scenario.relays:
        yield from _compete(scenario, relays)
    else:
        [relay] = relays
        for round, channels in enumerate(scenario.channels(), 1):
            yield relay.row(round, channels, relay.market.play(round, channels, relay.price_in(round)))
    for relay in relays:
        relay.warn_of_rejections()


def _compete(scenario: Scenario, relays: list[_SolvedRelay]) -> Iterator[RoundRow]:
    network = LocalRelays(scenario, [relay.market for relay in relays])
    unsettled = 0
    for round, known in enumerate(scenario.channels(), 1):
        together = network.play(round, known, [relay.price_in(round) for relay in relays])
        unsettled += not together.settled
        for relay, channels, played in zip(relays, together.channels, together.played, strict=True):
            row = relay.row(round, channels, played)
            row.settled = together.settled
            yield row
    if unsettled:
        log.warning("The relays did not settle in %s, where the last pass is shown.", counted(unsettled, "round"))


class _SolvedRelay:
    """One relay's market, and its rounds as rows. A named scheme adds the measures by which the paper compares them."""

    def __init__(
        self,
        scenario: Scenario,
        scheme: Any,
        price: Any,
        strategies: Mapping[str, Any] | None,
        utility: Any,
        relaying: Any,
    ) -> None:
        terms = scenario.terms
        self._scenario = scenario
        self._is_named = scenario.scheme_stated or scheme is not None
        self._scheme = parse_scheme(terms.scheme if scheme is None else scheme)
        self._policy = parse_policy(terms.price if price is None else price)
        self._model = load_model(scenario, utility, relaying)
        for clash in negotiation_clashes(terms.negotiate, self._policy.rule, self._scheme.name, terms.open_book):
            raise BadInput(clash)
        self._valuations = valuations_of(self._model, len(scenario.names))
        self.market = LocalMarket(scenario, self._scheme, self._model, load_strategies(scenario, strategies))
        self._rejected = 0

    def price_in(self, round: int) -> Policy | float:
        every = self._scenario.terms.reprice_every
        return price_for_round(self._policy, self._scheme, round, every, self.market.last_price)

    def row(self, round: int, channels: Channels, played: Played) -> RoundRow:
        scenario, model = self._scenario, self._model
        users, outcome = played.users.tolist(), played.outcome
        a, b, d = (values.tolist() for values in played.told)
        self._rejected += played.rejected
        ideals, grants, payments = outcome.ideal.tolist(), outcome.grants.tolist(), outcome.payments.tolist()
        offers = zip(users, a, b, ideals, grants, payments, strict=True)
        row = RoundRow(
            round=round,
            relay=scenario.relay_name,
            budget=scenario.budget,
            price=outcome.price,
            clearing_price=outcome.clearing_price,
            k=outcome.k,
            sold=outcome.sold,
            revenue=outcome.revenue,
            profit=outcome.profit,
            rejected=played.rejected or None,
            steps=[Step(*step) for step in outcome.steps or ()],
            users=[UserRow(scenario.names[user], *offer) for user, *offer in offers],
        )
        true = true_channels(scenario.names, *channels)
        for user, entry, reported_d in zip(users, row.users, d, strict=True):
            if scenario.weights[user] != 1:
                entry.weight = scenario.weights[user]
            if not model.is_papers:
                entry.d = reported_d
            entry.add_true_channel(*true[entry.name], self._valuations[user])
        if not (model.is_papers or model.negotiate):
            row.valuation = public_name(model.utility), public_name(model.relaying)
        if self._is_named:
            # A user who made no report still has its direct link.
            without_relay = capacity(np.delete(channels.d, users))
            rates = np.append(outcome.rates(*(values[users] for values in channels)), without_relay)
            row.scheme = self._scheme.name
            row.sum_rate = float(rates.sum())
            row.rate_spread = float(rate_spread(rates))
        row.add_true_channels(true)
        return row

    def warn_of_rejections(self) -> None:
        if self._rejected and self._scheme.voluntary:
            log.warning(
                "On a network users would reject %s of %s, as costing more than they are worth. "
                "Here they count as paid.",
                *(counted(self._rejected, "grant"), self._scheme.name),
            )


def flat_rows(rounds: Iterable[RoundRow]) -> Iterator[dict[str, Any]]:
    """Each user's fields, behind those of its round."""
    for row in rounds:
        of_round = {column: getattr(row, column) for column in ROUND_COLUMNS} | {"scheme": row.scheme or "ksbs"}
        last = {column: getattr(row, column) for column in ("profit", *(RELAY_COLUMNS if row.relay else ()))}
        for user in row.users:
            yield of_round | {column: getattr(user, column) for column in USER_COLUMNS} | last
