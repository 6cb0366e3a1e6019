"""`solve` with `negotiate=True`, against the reference markets, and with a researcher's own search."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from relay_game.negotiation import MAX_OWN_STEPS, MAX_STEPS
from relaymarket import solve
from relaymarket.examples.rules import LearningPrice, excess_demand, proportional

MARKET = {"a": [4, 9, 2], "b": [1, 0.5, 2], "budget": 5}


def cases(file):
    read = [json.loads(line) for line in Path(__file__).with_name(file).read_text().splitlines()]
    return [pytest.param(case, id=case["name"]) for case in read]


@pytest.mark.parametrize("case", cases("markets.jsonl"))
def test_the_papers_markets(case):
    a, b, budget, expected = case["a"], case["b"], case["budget"], case["expected"]
    outcome = solve(a, b, budget, case.get("policy", case.get("price")), negotiate=True)
    assert outcome.revenue == pytest.approx(expected["revenue"], rel=1e-3, abs=0)
    given = solve(a, b, budget, expected["price"], negotiate=True)
    assert given.grants == pytest.approx(expected["grants"], abs=1e-6 * budget, rel=0)
    assert max(len(outcome.steps), len(given.steps)) <= MAX_STEPS


@pytest.mark.parametrize("case", [c for c in cases("utilities.jsonl") if c.values[0]["market"]["scheme"] == "ksbs"])
def test_other_utilities(case):
    market, expected = case["market"], case["expected"]
    outcome = solve(**market, negotiate=True)
    assert outcome.profit == pytest.approx(expected["profit"], rel=1e-3, abs=1e-12)
    assert outcome.clearing_price == pytest.approx(expected["clearing_price"], rel=1e-7, abs=0)
    given = solve(**market | {"price": expected["price"]}, negotiate=True)
    assert given.grants == pytest.approx(expected["grants"], abs=1e-6 * market["budget"], rel=0)
    assert max(len(outcome.steps), len(given.steps)) <= MAX_STEPS


def test_each_user_keeps_the_same_share_of_its_own_utility():
    functions = [lambda snr: snr, lambda snr: np.log2(1 + snr), np.sqrt]
    d, price = [1, 2, 0.5], 0.01
    outcome = solve(**MARKET, price=price, d=d, utility=["snr", "rate", np.sqrt], negotiate=True)
    assert outcome.sold == pytest.approx(5, rel=1e-6)
    utilities = outcome.utilities(MARKET["a"], MARKET["b"], d)
    for user, (a, b, worth) in enumerate(zip(MARKET["a"], MARKET["b"], functions, strict=True)):

        def loss(power, a=a, b=b, d=d[user], worth=worth):
            return price * power - worth(d + b * power / (1 + b * power / a)) + worth(d)

        best = min(minimize_scalar(loss, bounds=(0, 5), method="bounded").fun, loss(5))
        assert loss(outcome.grants[user]) / best == pytest.approx(outcome.k, abs=1e-7)
        assert utilities[user] == pytest.approx(worth(d[user]) - loss(outcome.grants[user]))


def test_a_batch_is_its_markets():
    a, b = np.random.default_rng(1).exponential(size=(2, 2, 3, 4))
    batch = solve(a, b, [1, 2, 3], "0.5x", negotiate=True)
    one = solve(a[1, 2], b[1, 2], 3, "0.5x", negotiate=True)
    assert (batch.steps[1, 2], batch.revenue[1, 2]) == (one.steps, one.revenue)
    assert batch.payments[1, 2].tolist() == one.payments.tolist()


@pytest.mark.parametrize("seed", range(5))
def test_the_textbook_search_finds_the_clearing_price(seed):
    a, b = np.random.default_rng(seed).exponential(size=(2, 10)) * [[10], [1]]
    outcome, due = solve(a, b, 30, excess_demand, negotiate=True), solve(a, b, 30, "clearing")
    assert outcome.price == pytest.approx(due.price, rel=1e-5)
    assert outcome.clearing_price == pytest.approx(due.price, rel=1e-8)
    assert outcome.steps[0].price == 0.05


def stubborn(budget, price=0.05):
    for _ in range(8):
        demands = yield price
        assert demands == pytest.approx(solve(**MARKET, price=price).ideal)
    return price


class Stubborn:
    def __call__(self, budget):
        return (yield from stubborn(budget))


@pytest.mark.parametrize("search", [stubborn, Stubborn, Stubborn(), partial(stubborn), lambda budget: stubborn(budget)])
def test_the_relay_finds_k_after_a_search(search):
    outcome = solve(**MARKET, price=search, negotiate=True)
    assert outcome.grants == pytest.approx(solve(**MARKET, price=0.05).grants)
    assert [step.k for step in outcome.steps[:8]] == [1] * 8


def endless(budget):
    while True:
        yield 0.1


def forgetful(budget):
    yield 0.1


def negative(budget):
    yield -1


def failing(budget):
    yield 0.1
    yield 1 / 0


@pytest.mark.parametrize(
    ("search", "lines_on", "problem"),
    [
        (endless, 0, f"did not end within {MAX_OWN_STEPS} steps"),
        (forgetful, 0, "returned None"),
        (negative, 0, "yielded -1"),
        (failing, 2, "raised ZeroDivisionError"),
    ],
)
def test_a_bad_search_is_named(search, lines_on, problem):
    line = search.__code__.co_firstlineno + lines_on
    with pytest.raises(ValueError, match=f"test_negotiated_markets.py, line {line}: {search.__name__} {problem}"):
        solve(**MARKET, price=search, negotiate=True)


@pytest.mark.parametrize(
    "setting", [{"scheme": scheme} for scheme in ("vcg", "nash", "sum-rate", proportional)] + [{"price": LearningPrice}]
)
def test_what_needs_reports_is_refused(setting):
    with pytest.raises(ValueError, match="needs users' reports"):
        solve(**MARKET, **setting, negotiate=True)


def test_what_needs_a_negotiation_is_refused_without():
    with pytest.raises(ValueError, match="Give --negotiate"):
        solve(**MARKET, price=excess_demand)
    with pytest.raises(ValueError, match="needs negotiate=True"):
        solve(**MARKET, utility=["snr", "rate", "rate"])
    with pytest.raises(ValueError, match="2 entries for 3 users"):
        solve(**MARKET, utility=["snr", "rate"], negotiate=True)
