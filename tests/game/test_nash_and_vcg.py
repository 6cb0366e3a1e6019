"""The two schemes beyond the paper, against reference cases and their definitions in high precision."""

import json
from pathlib import Path

import exact_market as exact
import numpy as np
import pytest
from random_markets import KINDS, decades, whole_range

from relay_game import snr
from relaymarket import solve

pytestmark = pytest.mark.filterwarnings("error")
CASES = [json.loads(line) for line in Path(__file__).with_name("schemes.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("case", CASES, ids=[f"{case['scheme']}, {case['name']}" for case in CASES])
def test_reference_market_alone_in_a_long_market_and_in_a_batch(case):
    a, b, terms = case["a"], case["b"], (case["budget"], case["price"], case["scheme"])
    nobody = np.zeros(2000)
    alone, long = solve(a, b, *terms), solve(np.append(a, nobody), np.append(b, nobody), *terms)
    batch = solve([np.flip(a), a], [b, b], *terms)
    for name, expected in case["expected"].items():
        for got in getattr(alone, name), getattr(long, name)[: len(a)], getattr(batch, name)[1]:
            assert got == pytest.approx(expected, rel=1e-10, abs=0), name
    assert alone.revenue == pytest.approx(sum(case["expected"]["payments"]), rel=1e-10, abs=0)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(8))
def test_nash_anywhere_in_range(seed):
    rng = np.random.default_rng(seed)
    a, b, budget = whole_range(rng, 3)
    price = solve(a, b, budget).clearing_price * rng.choice([0, 1e-3, 0.5])
    expected = np.array(exact.nash(a, b, budget, price), float)
    assert solve(a, b, budget, price, "nash").grants == pytest.approx(expected, abs=1e-11 * budget)


@pytest.mark.parametrize("users", [1, 2, 3, 12])
@pytest.mark.parametrize("kind", KINDS)
def test_vcg_is_what_the_others_lose(kind, users):
    a, b, budget = KINDS[kind](np.random.default_rng([users, len(kind)]), users)
    clearing = solve(a, b, budget).clearing_price
    for reserve in 0, 0.3 * clearing, 0.99 * clearing, 1.2 * clearing:
        grants, payments = (np.array(values, float) for values in exact.vcg(a, b, budget, reserve))
        outcome = solve(a, b, budget, reserve, "vcg")
        assert outcome.price == max(reserve, clearing)
        assert outcome.grants == pytest.approx(grants, abs=1e-11 * budget)
        assert outcome.payments == pytest.approx(payments, rel=1e-10, abs=1e-200)


def test_only_a_stated_price_is_a_reserve():
    a, b = [4, 3, 2], [1, 0.5, 0.2]
    free = solve(a, b, 20, 0, "vcg")
    for policy in "optimal", "clearing", "3x":
        assert solve(a, b, 20, policy, "vcg").payments.tolist() == free.payments.tolist()
    assert solve(a, b, 20, lambda a, b, budget: 0.3, "vcg").revenue == solve(a, b, 20, 0.3, "vcg").revenue


@pytest.mark.parametrize("reserve", [0, 0.15])
def test_no_lie_pays_under_vcg(reserve):
    rng = np.random.default_rng(3)
    for _ in range(20):
        a, b, budget = KINDS["Rayleigh"](rng, 4)
        told = np.tile(np.array([a, b])[:, None], (500, 1))
        told[:, 1:, 0] *= decades(rng, -1.5, 1.5, (2, 499))
        outcome = solve(*told, budget, reserve, "vcg")
        kept = snr(a[0], b[0], 0, outcome.grants[:, 0]) - outcome.payments[:, 0]
        assert kept.max() <= kept[0] + 1e-12


@pytest.mark.parametrize("users", [1, 2, 3, 9, 600])
def test_what_users_check_holds_exactly_anywhere_in_range(users):
    rng = np.random.default_rng(users)
    a, b, budget = map(np.array, zip(*(whole_range(rng, users) for _ in range(6000 // (users + 5))), strict=True))
    clearing = solve(a, b, budget).clearing_price
    for share in 0, 1e-300, decades(rng, -60, 0, len(a)), 1 - decades(rng, -16, 0, len(a)), 1, 2:
        price = clearing * share
        nash, vcg = (solve(a, b, budget, price, scheme) for scheme in ("nash", "vcg"))
        assert np.all((nash.grants >= 0) & (nash.grants <= nash.ideal))
        assert np.all(nash.sold <= budget)
        assert np.all(nash.sold >= np.minimum(nash.ideal.sum(axis=1), budget) * (1 - 1e-13))
        assert np.all((nash.k >= 0) & (nash.k <= 1))
        assert np.array_equal(vcg.grants, vcg.ideal)
        assert np.all(vcg.sold <= budget)
        assert np.all((price[:, None] * vcg.grants <= vcg.payments) & (vcg.payments <= vcg.price[:, None] * vcg.grants))


def test_a_hundred_thousand_users():
    a, b, _ = KINDS["Rayleigh"](np.random.default_rng(1), 100_000)
    budget = 3e5
    nash, vcg = solve(a, b, budget, "0.5x", "nash"), solve(a, b, budget, 0, "vcg")
    buys = b > 1.01 * nash.price  # nearer the price, the formula below cancels
    marginal = (b / (1 + b * nash.grants / a) ** 2 - nash.price)[buys]
    slopes = marginal / (snr(a, b, 0, nash.grants) - nash.payments)[buys]
    assert slopes == pytest.approx(np.median(slopes), rel=1e-8)
    values = snr(a, b, 0, vcg.grants)
    for user in np.argsort(vcg.grants)[[-1, -1000, -20_000]]:
        rest = np.delete(a, user), np.delete(b, user)
        lost = snr(*rest, 0, solve(*rest, budget, "clearing").grants) - np.delete(values, user)
        assert vcg.payments[user] == pytest.approx(lost.sum(), rel=1e-8)
