"""The solver against markets solved in high precision."""

import json
from pathlib import Path

import exact_market as exact
import numpy as np
import pytest
from random_markets import KINDS, whole_range

from relay_game import solve

CASES = [json.loads(line) for line in Path(__file__).with_name("markets.jsonl").read_text().splitlines()]


def three_ways(a, b, budget, price):
    """A short market, a long one and a batch each take their own array tricks."""
    users, nobody = len(a), np.zeros(2000)
    for outcome, market in (
        (solve(a, b, budget, price), ()),
        (solve(np.append(a, nobody), np.append(b, nobody), budget, price), ()),
        (solve([a, a], b, budget, price), 1),
    ):
        yield {
            name: value[market][:users] if name in ("ideal", "grants", "payments") else np.asarray(value)[market]
            for name, value in vars(outcome).items()
        }


def assert_matches(a, b, budget, price, expected):
    for got in three_ways(a, b, budget, price):
        for name, value in expected.items():
            scale = {"k": 1, "price": expected["price"], "clearing_price": expected["clearing_price"]}
            scale["revenue"] = expected["price"] * budget
            assert np.max(np.abs(got[name] - np.array(value, float))) <= 1e-11 * scale.get(name, budget), name


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_reference_market(case):
    assert_matches(case["a"], case["b"], case["budget"], case["policy"], case["expected"])


@pytest.mark.parametrize("users", [1, 2, 3, 9])
@pytest.mark.parametrize("kind", KINDS)
def test_fresh_market(kind, users):
    a, b, budget = KINDS[kind](np.random.default_rng([users, len(kind)]), users)
    clearing, optimal = exact.prices(a, b, budget)
    fixed = [float(clearing) * share for share in (0, 1e-6, 0.3, 0.99, 1 - 1e-10, 1.5)]
    for policy, price in [
        ("optimal", optimal),
        ("clearing", clearing),
        ("0.5x", optimal / 2),
        *((p, p) for p in fixed),
    ]:
        k, grants = exact.bargain(a, b, budget, price)
        expected = {"price": float(price), "clearing_price": float(clearing), "k": k, "grants": grants}
        assert_matches(a, b, budget, policy, expected)


@pytest.mark.parametrize("seed", range(40))
def test_anywhere_in_range_prices_and_grants_are_those_of_the_paper(seed):
    rng = np.random.default_rng(seed)
    a, b, budget = whole_range(rng, rng.integers(2, 6))
    clearing, optimal = map(float, exact.prices(a, b, budget))
    assert solve(a, b, budget).price == pytest.approx(optimal, rel=1e-12, abs=0)
    price = clearing * rng.choice([0, 1e-40, 1e-3, 0.5])
    k, grants = exact.bargain(a, b, budget, price)
    for got in three_ways(a, b, budget, price):
        assert got["clearing_price"] == pytest.approx(clearing, rel=1e-14, abs=0)
        assert got["k"] == pytest.approx(float(k), abs=1e-13)
        assert got["grants"] == pytest.approx(np.array(grants, float), abs=1e-13 * budget)


def test_a_million_equal_users_lose_no_digits():
    users, a, b, budget = 1_000_000, 0.7, 0.3, 1e6
    outcome = solve(np.full(users, a), np.full(users, b), budget, "0.5x")
    clearing, optimal = exact.prices([a], [b], budget / users)
    assert outcome.clearing_price == pytest.approx(float(clearing), rel=1e-13, abs=0)
    assert outcome.price == pytest.approx(float(optimal) / 2, rel=1e-13, abs=0)
    assert np.abs(outcome.grants - budget / users).max() < 1e-13


def test_a_long_market_has_the_price_of_algorithm_1():
    for budget in 1.0, 3e3, 1e7:
        a, b, _ = KINDS["Rayleigh"](np.random.default_rng(5), 2000)
        outcome = solve(a, b, budget)
        expected = [float(price) for price in exact.prices(a, b, budget)]
        assert [outcome.clearing_price, outcome.price] == pytest.approx(expected, rel=1e-14, abs=0)
