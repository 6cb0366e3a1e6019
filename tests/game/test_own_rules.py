"""A researcher's own price rule and scheme in `solve`."""

import pickle
import re

import numpy as np
import pytest

from protocol.errors import BadInput
from relay_game import SCHEMES
from relaymarket.rules.game import parse_policy, parse_scheme, solve

pytestmark = pytest.mark.filterwarnings("error")
A, B = np.random.default_rng(1).exponential(size=(2, 2, 4, 3))


def in_batches(rule):
    rule.takes_batches = True
    return rule


@pytest.mark.parametrize("scheme", ["ksbs", "nash", "even", "vcg"])
@pytest.mark.parametrize("declare", [lambda rule: rule, in_batches])
@pytest.mark.parametrize("market", [(), (0, 1)])
def test_a_copy_of_a_built_in_rule_gives_the_same_outcome(scheme, declare, market):
    def price(a, b, budget):
        return solve(a, b, budget, "1.2x").price

    def share(a, b, budget, price):
        outcome = solve(a, b, budget, price, scheme)
        return (outcome.grants, outcome.payments) if scheme == "vcg" else outcome.grants

    a, b = A[market], B[market]
    expected = solve(a, b, 2, solve(a, b, 2, "1.2x").price, scheme)
    for name, value in vars(solve(a, b, 2, declare(price), declare(share))).items():
        assert type(value) is type(getattr(expected, name))
        assert value == pytest.approx(getattr(expected, name), rel=1e-12), name


def test_a_rule_gets_one_market_or_a_batch_as_it_declares():
    calls = []

    def price(a, b, budget):
        calls.append((a.shape, b.shape, np.shape(budget)))
        return budget / 100

    assert solve(A, B, [1, 2, 3, 4], price).price.tolist() == [[0.01, 0.02, 0.03, 0.04]] * 2
    assert calls == [((3,), (3,), ())] * 8
    calls.clear()
    solve(A, B, 1, in_batches(price))
    solve(A[0, 0], B[0, 0], 1, price)
    solve([], [], 1, price)
    assert calls == [((8, 3), (8, 3), (8,)), ((1, 3), (1, 3), (1,))]


def test_two_users_grants_are_not_taken_for_grants_and_payments():
    assert solve([4, 4], [1, 1], 3, 0.25, lambda *market: (1, 2)).payments.tolist() == [0.25, 0.5]
    outcome = solve([4, 4], [1, 1], 3, 0.25, lambda *market: ([1, 2], [0.125, 9]))
    assert (outcome.payments.tolist(), outcome.revenue, outcome.k) == ([0.125, 9], 9.125, 0)


def test_a_rule_may_change_its_arguments_and_reuse_its_result():
    result = np.zeros(3)

    def share(a, b, budget, price):
        result[:] = a / 100
        a[:] = b[:] = 0
        return result

    a = A.copy()
    outcome = solve(a, B, 1, 0.1, share)
    assert np.array_equal(a, A)
    assert np.array_equal(outcome.grants, A / 100)
    assert np.array_equal(outcome.ideal, solve(A, B, 1, 0.1).ideal)


def test_grants_that_are_over_by_rounding_are_made_to_fit():
    assert 1 - 1e-15 < solve([1, 1], [1, 1], 1, 0, lambda *market: [0.5, 0.5 + 1e-12]).sold <= 1


def test_a_class_is_made_once_for_a_call_and_sees_the_markets_in_order():
    class Counting:
        calls = 0

        def __call__(self, a, b, budget):
            self.calls += 1
            return self.calls

    for _ in range(2):
        assert solve(A, B, 1, Counting).price.ravel().tolist() == list(range(1, 9))
    for kept in Counting(), parse_policy(Counting):
        assert [solve([1], [1], 1, kept).price for _ in range(3)] == [1, 2, 3]


@pytest.mark.parametrize(
    ("argument", "answer", "message"),
    [
        ("price", None, "returned None. Return one number"),
        ("price", "0.5x", "returned '0.5x'"),
        ("price", True, "returned True"),
        ("price", 1j, "returned 1j"),
        ("price", [1, 2, 3], "returned shape (3,)"),
        ("price", -1, "returned price = -1.0"),
        ("price", np.nan, "returned price = nan"),
        ("price", 1e300, "up to 1e+60"),
        ("scheme", None, "returned None. Return grants, or (grants, payments)"),
        ("scheme", 0.1, "returned the single number 0.1"),
        ("scheme", [0.1, 0.1], "returned shape (2,)"),
        ("scheme", ([0, 0, 0], 0.5), "with a number for each user: shape (3,)"),
        ("scheme", {"ada": 1}, "returned {'ada': 1}"),
        ("scheme", [0, -1e-9, 0], "returned grants[1] = -1e-09"),
        ("scheme", [0, 0, np.inf], "returned grants[2] = inf"),
        ("scheme", [1e308] * 3, "over the budget of 1"),
        ("scheme", [0.5, 0.5, 1e-6], "granted 1.000001 in all, which is over the budget of 1"),
        ("scheme", ([0, 0, 0], [0, np.nan, 0]), "returned payments[1] = nan"),
        ("scheme", ([0, 0, 0], [-1, 0, 0]), "returned payments[0] = -1.0"),
    ],
)
@pytest.mark.parametrize("market", [(), (0, 0)])
def test_a_bad_result_names_the_rule(argument, answer, message, market):
    def mine(*market):
        return answer

    place = f"test_own_rules.py, line {mine.__code__.co_firstlineno}: mine "
    with pytest.raises(BadInput, match=f"{re.escape(place)}.*{re.escape(message)}"):
        solve(A[market], B[market], 1, **{argument: mine})


def test_a_rule_in_a_file_keeps_its_name_and_place_and_travels(tmp_path, monkeypatch):
    (tmp_path / "Mine.py").write_text("price = lambda a, b, budget: 0.5\nshare = lambda a, b, budget, price: a / 9\n")
    monkeypatch.chdir(tmp_path)
    policy, scheme = parse_policy("Mine.py:price"), parse_scheme("Mine.py:share")
    assert (str(policy), str(scheme)) == (f"{tmp_path}/Mine.py:price", f"{tmp_path}/Mine.py:share")
    assert (policy.rule.name, scheme.name, str(SCHEMES["nash"])) == ("Mine.py:price", "Mine.py:share", "nash")
    (tmp_path / "Mine.py").unlink()
    assert solve([9], [1], 1, *pickle.loads(pickle.dumps((policy, scheme)))).revenue == 0.5


def test_a_script_that_names_itself_as_a_rule_is_told_so(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("import relaymarket\nprice = max\nrelaymarket.solve([1], [1], 1, __file__ + ':price')\n")
    with pytest.raises(BadInput, match=r"script.py, line 3: .* Pass the function itself"):
        solve([1], [1], 1, f"{script}:price")
