"""What `solve` takes and returns, and what it refuses."""

import dataclasses
import doctest
import pickle
import re
from fractions import Fraction
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import relay_game
from relay_game import SCHEMES, Policy, parse_policy, price_for_round, revenue, solve

pytestmark = pytest.mark.filterwarnings("error")
GOOD = {"a": [4, 3], "b": [1, 0.5], "budget": 2, "price": "0.5x"}


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"a": [1, -61.5]}, "a[1] is -61.5, but must be 0 or a number from 1e-30 to 1e+30. If it is in dB"),
        ({"b": [[1, 1], [np.nan, 1]]}, "b[1, 0] is nan"),
        ({"a": np.append(np.ones(99), np.nan), "b": np.ones(100)}, "a[99] is nan"),
        ({"b": [np.inf, 1]}, "b[0] is inf"),
        ({"b": [1, 1e-31]}, "b[1] is 1e-31"),
        ({"a": [1, 10**400]}, "a[1] is too large"),
        ({"a": [1, "2"]}, "a[1] is '2'"),
        ({"a": [1, None]}, "a[1] is None"),
        ({"a": [1j, 1]}, "a[0] is 1j"),
        ({"a": np.ma.array([1, 2], mask=[0, 1])}, "a[1] is nan"),
        ({"a": [[1, 2], [3]]}, "a has rows of different lengths"),
        ({"a": 4}, "a is a single number"),
        ({"b": [1]}, "b has shape (1,) and a has shape (2,)"),
        ({"budget": 0}, "budget is 0.0"),
        ({"budget": True}, "budget is True"),
        ({"budget": [1, -1]}, "budget[1] is -1.0"),
        ({"budget": [1, 2], "price": [1, 2, 3]}, "budget for (2,), price for (3,)"),
        ({"price": [0, -1]}, "price[1] is -1.0"),
        ({"price": np.nan}, "price is nan"),
        ({"price": None}, "price is None"),
        ({"price": "cheap"}, "price 'cheap' is not a policy"),
        ({"price": Policy("multiple", -1)}, "price '-1x' is out of range"),
    ],
)
def test_a_bad_value_is_named(bad, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        solve(**GOOD | bad)


def test_bad_values_are_named_by_the_other_functions_too():
    with pytest.raises(ValueError, match="Use one of ksbs, even, sum-rate"):
        solve(scheme="fair", d=[0, 0], **GOOD)
    with pytest.raises(ValueError, match=re.escape("d[1] is -1")):
        solve(scheme="even", d=[0, -1], **GOOD)
    with pytest.raises(ValueError, match="one market"):
        revenue([[1]], [[1]], 1, [1])


@pytest.mark.parametrize("users", [2, 20])
def test_one_market_gives_plain_floats_and_leaves_its_arguments_alone(users):
    a, b = np.arange(1.0, 2 * users + 1).reshape(users, 2).T
    a.flags.writeable = b.flags.writeable = False
    for price in "optimal", "0.5x", np.float32(0.5), 0:
        outcome = pickle.loads(pickle.dumps(solve(a, b, np.int64(2), price)))
        assert {type(value) for value in vars(outcome).values()} == {float, np.ndarray}
        assert outcome.grants is not outcome.ideal
    with pytest.raises(dataclasses.FrozenInstanceError):
        outcome.price = 0


def test_any_real_numbers_will_do():
    assert solve((Fraction(4), 3), np.float32([1, 0.5]), np.array(2), "0.5x").k == solve(**GOOD).k


def test_budget_and_price_broadcast_over_markets():
    budgets, prices = np.array([[1.0], [5.0], [9.0]]), np.array([0, 0.1, 0.4, 2])
    batch = solve(GOOD["a"], GOOD["b"], budgets, prices)
    assert batch.grants.shape == (3, 4, 2)
    for row, column in np.ndindex(3, 4):
        for name, value in vars(solve(GOOD["a"], GOOD["b"], budgets[row, 0], prices[column])).items():
            assert getattr(batch, name)[row, column] == pytest.approx(value, rel=1e-13)


@pytest.mark.parametrize("shape", [(0,), (3,), (900,), (2, 0), (2, 3), (0, 3)])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_market_without_a_buyer_is_valid(scheme, shape):
    for policy, price in ("optimal", 0), ("clearing", 0), ("2x", 0), (0.3, 0.3):
        outcome = solve(np.zeros(shape), np.ones(shape), 5, policy, scheme, d=np.ones(shape))
        assert outcome.grants.shape == outcome.ideal.shape == shape
        for value, expected in (outcome.price, price), (outcome.k, 1), (outcome.clearing_price, 0), (outcome.sold, 0):
            assert np.array_equal(value, np.full(shape[:-1], expected))


@pytest.mark.parametrize(
    ("given", "policy", "text"),
    [
        (" Optimal ", Policy("optimal", 0.0), "optimal"),
        ("clearing", Policy("clearing", 0.0), "clearing"),
        ("0.5x", Policy("multiple", 0.5), "0.5x"),
        ("2X", Policy("multiple", 2), "2x"),
        ("2e-3", Policy("fixed", 0.002), "0.002"),
        (np.float64(1) / 3, Policy("fixed", 1 / 3), "0.3333333333333333"),
        (-0.0, Policy("fixed", 0), "0"),
        (1e30, Policy("fixed", 1e30), "1e+30"),
    ],
)
def test_a_policy_round_trips(given, policy, text):
    assert parse_policy(given) == parse_policy(text) == parse_policy(policy) == policy
    assert str(parse_policy(given)) == text


@pytest.mark.parametrize("text", ["", "x", "best", "-1", "nan", "infx", "1e31", "0,5x", True, None, 10**400])
def test_what_is_no_policy(text):
    with pytest.raises(ValueError, match=r"price .* Use "):
        parse_policy(text)


def test_a_price_is_held_between_repricings():
    def repriced(every, last_price=0.5, scheme="ksbs"):
        prices = [price_for_round(Policy("optimal"), SCHEMES[scheme], n, every, last_price) for n in range(1, 9)]
        return [round for round, price in enumerate(prices, 1) if price != last_price]

    assert repriced(3) == [1, 4, 7]
    assert repriced(1) == repriced(3, last_price=None) == list(range(1, 9))


def modules_with_examples():
    root = Path(relay_game.__file__).parents[1]
    for package in "protocol", "relay_game", "relay_node", "relaymarket", "user_node":
        for path in sorted((root / package).rglob("*.py")):
            if re.search(r"^ *>>> ", path.read_text(encoding="utf-8"), re.MULTILINE):
                yield ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")


@pytest.mark.parametrize("module", list(modules_with_examples()))
def test_the_examples_in_docstrings(module):
    results = doctest.testmod(import_module(module))
    assert results.attempted > 0
    assert results.failed == 0
