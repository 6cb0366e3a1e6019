"""The two bargains and the auction under any valuation. `relay_game.schemes` defines them, with the paper's forms."""

from typing import Any

import numpy as np

from protocol.errors import BadInput
from relay_game.arrays import total, within_budget
from relay_game.book import Market
from relay_game.general.prices import blocks, clearing_price
from relay_game.market import TINY, Allocation, Floats, PerMarket
from relay_game.roots import find_root
from relay_game.valuation import Shares


def kalai_smorodinsky(market: Market) -> Allocation:
    """Near k = 1 the grants move as w = √(1 − k), so the search is for w."""
    part, shares, budget = _bargainers(market)
    wanted = total(shares.ideal)
    excess = np.maximum(wanted - budget, 0.0)

    def error_at(w: PerMarket) -> tuple[PerMarket, PerMarket]:
        sold = total(shares.least_power(w * w))
        falls_by = 2 * w * total(shares.best / np.where(shares.slope > 0, shares.slope, np.inf))
        return budget / sold - 1, budget / sold * falls_by / sold

    # A buyer gives up about w of its ideal power, or w² if its surplus still rises there.
    held_back = total(shares.ideal * (shares.shortfall(shares.ideal)[1] * shares.ideal > shares.best / 100))
    free = wanted - held_back
    guess = 2 * excess / (free + np.sqrt(free * free + 4 * held_back * excess) + TINY)
    most = np.sqrt(excess / (wanted + TINY))
    w = find_root(error_at, 0.0, most, start=np.minimum(guess, most))
    k = np.ones_like(market.budget)
    k[part[1:]] = 1 - w * w
    return Allocation(_all_grants(market, part, shares.least_power(w * w)), k=k[()])


def nash(market: Market) -> Allocation:
    """The slope of log(surplus) is the same number μ for every buyer who gets less than its ideal power."""
    part, shares, budget = _bargainers(market)
    falls_by = np.zeros_like(shares.ideal)

    def powers_at(mu: PerMarket) -> Floats:
        def error_at(power: Floats) -> tuple[Floats, Floats]:
            nonlocal falls_by
            loss, slope = shares.shortfall(power)
            kept, steepness = shares.best - loss, mu * slope + shares.valuation.slopes(power)[1]
            error = (mu * kept - slope) / (mu * kept + abs(slope))
            falls_by = np.where((power > 0) & (error > -1e-6), kept / steepness, 0.0)
            return error, steepness / (mu * kept + abs(slope))

        # No buyer's slope is above 1/power.
        most = np.minimum(shares.ideal, 1 / mu)
        return np.asarray(find_root(error_at, 0.0, most, start=most))

    def excess_at(mu: PerMarket) -> tuple[PerMarket, PerMarket]:
        sold = total(powers_at(mu))
        return budget / sold - 1, budget / sold * total(falls_by) / sold

    high = len(shares.ideal) / budget
    mu = find_root(excess_at, 0.0, high, start=high / 2)
    return Allocation(_all_grants(market, part, powers_at(mu)))


def _bargainers(market: Market) -> tuple[Any, Shares, PerMarket]:
    """Of one market only the buyers bargain, and of a batch only the markets that are short of power."""
    if market.ideal.ndim == 1:
        buyers = np.flatnonzero(market.ideal)
        return (buyers,), Shares(market.valuation.of_users(buyers), market.price, market.ideal[buyers]), market.budget
    scarce = np.flatnonzero(total(market.ideal) > market.budget)
    shares = Shares(market.valuation.of_markets(scarce), market.price[scarce], market.ideal.take(scarce, axis=1))
    return (slice(None), scarce), shares, market.budget[scarce]


def _all_grants(market: Market, part: Any, agreed: Floats) -> Floats:
    grants = market.ideal.copy()
    grants[part] = agreed
    # The noise of a researcher's function can leave a trace of the budget unsold, or sell a trace too much.
    room = np.minimum(market.ideal - grants, grants)
    spare = np.maximum(market.budget - total(grants), 0.0)
    grants += room * (spare / np.maximum(total(room), spare + TINY))
    return within_budget(np.minimum(grants, market.ideal), market.budget)


def vickrey_payments(market: Market) -> Floats:
    """Solves the market without each buyer. It pays that price for its grant, and the surplus that the others lose."""
    valuation, users = market.valuation, len(market.ideal)
    if users > valuation.most_in_auction:
        raise BadInput(
            f"vcg would not finish for {users:,} users: under this utility and relaying it solves the market once "
            f"for each. Use at most {valuation.most_in_auction:,} users, or the scheme ksbs."
        )
    grants = market.ideal.reshape(users, -1)
    reserves = np.broadcast_to(market.reserve, grants.shape[1:])
    payments = np.zeros_like(grants)
    for part in blocks(np.flatnonzero(grants), users):
        buyers, markets = np.unravel_index(part, grants.shape)
        absent = np.arange(users)[:, None] == buyers
        others = valuation.of_markets(markets).without(absent)
        price = np.maximum(clearing_price(others), reserves[markets])
        ideal = others.ideal(price)
        lost, _ = others.shortfall(price, ideal)(np.minimum(grants[:, markets], ideal))
        payments[buyers, markets] = price * grants[buyers, markets] + total(lost)
    payments = payments.reshape(market.ideal.shape)
    return np.asarray(np.clip(payments, market.reserve * market.ideal, market.price * market.ideal))
