"""The search, against users that answer by bisection on their own surplus."""

import json
from math import fsum
from pathlib import Path

import numpy as np
import pytest

from relay_game import Policy, parse_policy, solve
from relay_game.negotiation import MAX_QUOTES, MAX_STEPS, negotiate
from user_node.checks.buyer import Buyer

CASES = [json.loads(line) for line in Path(__file__).with_name("markets.jsonl").read_text().splitlines()]


def honest(a, b, budget):
    buyers = [Buyer(*user) for user in zip(a, b, strict=True)]

    def answer(quotes, step):
        rows = [[buyer.power_for_share(budget, price, (1 - k) ** 0.5) for price, k in quotes] for buyer in buyers]
        return np.minimum(rows, budget)

    return answer


def run(answer, users, budget, price="optimal", **more):
    """The agreement, once what must hold of every negotiation has been checked."""
    search = negotiate(users, budget, parse_policy(price), **more)
    said, answers, step = {}, None, 0
    try:
        while quotes := search.send(answers):
            assert len(quotes) <= MAX_QUOTES
            step += 1
            answers = answer(quotes, step)
            said.update(zip(quotes, np.transpose(answers), strict=True))
    except StopIteration as end:
        agreed = end.value
    assert step == len(agreed.steps) <= MAX_STEPS
    assert agreed.steps[-1] == (agreed.price, agreed.k, agreed.grants.sum())
    assert fsum(agreed.grants) <= budget * (1 + 1e-15 * (more.get("scheme") == "even"))
    for user, grant in enumerate(agreed.grants):
        if user in agreed.dropped:
            assert grant == 0
        elif more.get("scheme") != "even":
            asked = said[agreed.price, agreed.k][user]
            assert grant == asked or (grant < asked and any(0 < agreed.k - k <= 2**-52 for _, k in said))
    assert agreed.k == 1 or agreed.price < agreed.clearing_price or more.get("scheme") == "even"
    return agreed


def rayleigh(seed, users):
    f, g = np.random.default_rng(seed).exponential(size=(2, users))
    return (10 * f).tolist(), (10 * f * g / (10 * f + 1)).tolist()


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_markets(case):
    a, b, budget, expected = case["a"], case["b"], case["budget"], case["expected"]
    agreed = run(honest(a, b, budget), len(a), budget, case.get("policy", case.get("price")))
    assert not agreed.dropped
    assert agreed.price * agreed.grants.sum() == pytest.approx(expected["revenue"], rel=1e-3, abs=0)
    assert agreed.clearing_price == pytest.approx(expected["clearing_price"], rel=1e-8, abs=0)
    assert agreed.grants == pytest.approx(solve(a, b, budget, agreed.price).grants, abs=1e-6 * budget, rel=0)


@pytest.mark.parametrize("scheme", ["ksbs", "even"])
@pytest.mark.parametrize("price", ["optimal", "clearing", "0.5x", "2x", 0, 0.05])
def test_every_policy_from_the_last_round(price, scheme):
    last = None
    for seed in range(6):
        a, b = rayleigh(seed, 5)
        agreed = run(honest(a, b, 30), 5, 30, price, scheme=scheme, last=last)
        last = agreed.price, agreed.clearing_price
        assert agreed.price == pytest.approx(solve(a, b, 30, price).price, rel=1e-4)
        due = solve(a, b, 30, agreed.price, scheme)
        assert agreed.k == pytest.approx(due.k, abs=1e-8)
        assert agreed.grants == pytest.approx(due.grants, abs=30e-6)


@pytest.mark.parametrize("last", [(1e-140, 0), (1e60, 1e55), (0, 0)])
def test_a_start_that_is_far_off(last):
    a, b = rayleigh(1, 5)
    assert run(honest(a, b, 30), 5, 30, last=last).price == pytest.approx(solve(a, b, 30).price, rel=1e-4)


def test_the_cost_of_a_round_of_100_users():
    last, steps, quotes = None, [], []

    for seed in range(5):
        answer = honest(*rayleigh(seed, 100), 100)
        agreed = run(
            lambda asked, step, answer=answer: quotes.extend(asked) or answer(asked, step), 100, 100, last=last
        )
        last = agreed.price, agreed.clearing_price
        steps += agreed.steps
    assert len(steps) <= 5 * 6
    assert len(quotes) <= 5 * 200


def test_nobody_there():
    agreed = run(lambda quotes, step: np.empty((0, len(quotes))), 0, 10)
    assert (agreed.price, agreed.clearing_price, agreed.k, len(agreed.steps)) == (0, 0, 1, 1)


HOSTILE = {
    "always the whole budget": lambda true, prices, ks, step: 30 + 0 * true,
    "rising with the price": lambda true, prices, ks, step: np.where(prices < 1e3, 30 - true, 0),
    "falling with k": lambda true, prices, ks, step: np.where(ks < 1, 30 * (1 - ks) * (ks > 0), true),
    "a jump in k": lambda true, prices, ks, step: np.where(ks < 1, true.max() * (ks > 0.1), true),
    "another user at each step": lambda true, prices, ks, step: true * (step % 2),
    "negative": lambda true, prices, ks, step: true - 1,
    "infinite": lambda true, prices, ks, step: true + np.inf,
    **{
        f"gone at step {gone}": lambda true, prices, ks, step, gone=gone: true + (np.nan if step == gone else 0)
        for gone in (1, 2, 4, 6, 8)
    },
}


@pytest.mark.parametrize("how", HOSTILE)
def test_a_bad_user_leaves_the_others_as_they_would_be_without_it(how):
    a, b = rayleigh(3, 6)
    truth = honest([20, *a], [2, *b], 30)

    def answer(quotes, step):
        answers = truth(quotes, step)
        answers[0] = HOSTILE[how](answers[0], *np.transpose(quotes), step)
        return answers

    agreed = run(answer, 7, 30, "0.3x")
    assert list(agreed.dropped) == [0]
    assert agreed.price == pytest.approx(solve(a, b, 30, "0.3x").price, rel=1e-4)
    assert agreed.grants[1:] == pytest.approx(solve(a, b, 30, agreed.price).grants, abs=30e-6)


@pytest.mark.parametrize("policy", [Policy("optimal"), Policy("multiple", 0.3), Policy("fixed", 0.01)])
def test_a_user_that_leaves_at_every_step_cannot_prolong_the_round(policy):
    truth = honest(*rayleigh(4, 25), 30)

    def answer(quotes, step):
        answers = truth(quotes, step)
        answers[step] = np.nan
        return answers

    agreed = run(answer, 25, 30, policy)
    assert list(agreed.dropped) == list(range(1, len(agreed.steps) + 1))


@pytest.mark.parametrize(
    ("a", "b", "budget"),
    [([8.8e4, 1.5e-7], [1.9, 1.8e6], 9e-7), ([88865221.30443242], [5.85245745e-08], 2.687255523799407e-07)],
)
def test_demand_as_steep_as_a_wall(a, b, budget):
    agreed = run(honest(a, b, budget), len(a), budget)
    assert agreed.price * agreed.grants.sum() == pytest.approx(b[0] * budget, rel=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(24))
def test_a_user_that_answers_at_random_cannot_break_a_round(seed):
    """Its noise may be too small to be caught. Even then the round ends, within the budget."""
    rng = np.random.default_rng(seed)
    truth = honest(*rayleigh(seed, 4), 30)
    size = 10.0 ** -(seed % 8)

    def answer(quotes, step):
        answers = truth(quotes, step)
        answers[0] = np.minimum(answers[0] * (1 + size * rng.uniform(-1, 1, len(quotes))), 30)
        return answers

    agreed = run(answer, 4, 30, ["optimal", "0.3x", 0.01][seed % 3])
    assert set(agreed.dropped) <= {0}
    assert agreed.k == 1 or agreed.grants.sum() == pytest.approx(30, rel=1e-3)
