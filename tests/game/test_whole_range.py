"""What users rely on when they check a grant, for any values that the protocol admits, in exact arithmetic."""

import exact_market as exact
import numpy as np
import pytest
from random_markets import decades, whole_range

from protocol import limits
from relay_game import SCHEMES, ideal_power, market, rate, revenue, snr, solve, surplus

pytestmark = pytest.mark.filterwarnings("error")


def some_prices(rng, a, b, budget):
    clearing, near = solve(a, b, budget).clearing_price, rng.choice(b)
    under = [np.nextafter(near, 0), np.nextafter(clearing, 0), clearing * (1 - decades(rng, -16, 0))]
    return ["optimal", "clearing", "0.5x", "1e30x", 0.0, 5e-324, near, *under, clearing * decades(rng, -60, 0)]


def assert_honest(a, b, budget, policy, outcome, checked=8):
    assert np.sum(outcome.grants) == outcome.sold <= budget
    assert np.all((outcome.grants >= 0) & (outcome.grants <= outcome.ideal))
    assert 0 < outcome.k <= 1
    if outcome.price >= outcome.clearing_price:
        assert outcome.k == 1
        assert np.array_equal(outcome.grants, outcome.ideal)
    if outcome.k < 1:
        assert outcome.sold >= budget * (1 - 1e-13)
    if policy in ("optimal", "clearing"):
        assert outcome.price >= outcome.clearing_price
    for user in np.argsort(np.where(outcome.ideal > 0, outcome.ideal, np.inf))[:checked]:  # the smallest buyers first
        ideal = exact.ideal(a[user], b[user], budget, outcome.price)
        assert abs(outcome.ideal[user] - ideal) <= 1e-14 * ideal
        owed = outcome.k * exact.surplus(a[user], b[user], outcome.price, ideal)
        assert abs(exact.surplus(a[user], b[user], outcome.price, outcome.grants[user]) - owed) <= 1e-12 * owed


@pytest.mark.long
@pytest.mark.parametrize("users", [1, 2, 3, 7, 8, 40, 700])
def test_every_buyer_gets_its_share_however_small(users):
    rng = np.random.default_rng(users)
    for _ in range(40):
        a, b, budget = whole_range(rng, users)
        for policy in some_prices(rng, a, b, budget):
            assert_honest(a, b, budget, policy, solve(a, b, budget, policy))


@pytest.mark.parametrize("users", [1, 3, 7, 8, 150, 700])
@pytest.mark.parametrize("policy", ["optimal", "clearing", "0.5x", "0.999999999999x", 0])
def test_a_market_is_the_same_alone_and_in_a_batch(users, policy):
    rng = np.random.default_rng(users)
    markets = [whole_range(rng, users) for _ in range(70)]
    batch = solve(*map(np.array, zip(*markets, strict=True)), policy)
    for index, (a, b, budget) in enumerate(markets):
        inside = type(batch)(*(value[index] for value in vars(batch).values()))
        assert_honest(a, b, budget, policy, inside, checked=1)
        alone = solve(a, b, budget, policy)
        assert inside.price == pytest.approx(alone.price, rel=1e-13, abs=0)
        alone = solve(a, b, budget, inside.price)
        assert inside.k == pytest.approx(alone.k, abs=1e-13)
        assert np.abs(inside.grants - alone.grants).max() <= 1e-13 * budget


def test_a_lone_buyer_takes_a_budget_that_is_nothing_beside_its_need():
    outcome = solve([1e30], [1.0], 1e-30)
    assert outcome.price < 1
    assert (outcome.k, outcome.sold) == (1, 1e-30)


def test_the_formulas_keep_their_digits():
    rng = np.random.default_rng(1)
    for _ in range(60):
        a, b, budget = whole_range(rng, 4)
        prices = [price for price in some_prices(rng, a, b, budget) if not isinstance(price, str)]
        for price, paid in zip(prices, revenue(a, b, budget, prices), strict=True):
            ideals = [exact.ideal(*user, budget, price) for user in zip(a, b, strict=True)]
            assert paid == pytest.approx(float(price * min(sum(ideals), budget)), rel=1e-13, abs=1e-290)
            powers = ideal_power(a, b, budget, price)
            assert powers == pytest.approx(np.array(ideals, float), rel=1e-14, abs=0)
            for got, cost in (surplus(a, b, price, powers), price), (snr(a, b, 0, powers), 0):
                expected = [exact.surplus(*user, cost, power) for *user, power in zip(a, b, powers, strict=True)]
                assert got == pytest.approx(np.array(expected, float), rel=1e-13, abs=0)


def test_power_without_a_link_only_costs():
    a, b = [0, 0, 1], [0, 1, 0]
    assert surplus(a, b, 2, 3).tolist() == [-6, -6, -6]
    assert surplus(a, b, 2, 0).tolist() == [0, 0, 0]
    assert surplus(0, 0, 1e-30, 1e-30) == pytest.approx(-1e-60, rel=1e-15, abs=0)
    assert rate(a, b, 3, 5) == pytest.approx([2, 2, 2])
    assert ideal_power(a, b, 5, 0).tolist() == [0, 0, 0]
    assert ideal_power(4, 1, 10, [0, 0.25, 1]).tolist() == [10, 4, 0]


@pytest.mark.parametrize("users", [1, 3, 20])
def test_no_scheme_overspends_or_beats_the_highest_sum_of_rates(users):
    rng = np.random.default_rng(users)
    a, b, budget = map(np.array, zip(*(whole_range(rng, users) for _ in range(500)), strict=True))
    d = rng.permuted(a) * (rng.random(a.shape) < 0.5)
    sums = {}
    for scheme in SCHEMES:
        outcome = solve(a, b, budget, "0.5x", scheme, d)
        assert np.all(outcome.grants.sum(axis=-1) <= budget)
        assert np.all(outcome.grants >= 0)
        assert np.all(outcome.k <= 1)
        sums[scheme] = np.log1p(snr(a, b, 0, outcome.grants) / (1 + d)).sum(axis=-1)
    assert np.all(sums["sum-rate"] >= np.maximum(sums["ksbs"], sums["even"]) * (1 - 1e-12))


def test_the_range_is_the_protocols():
    assert (market.SMALLEST, market.LARGEST) == (limits.SMALLEST, limits.LARGEST)
