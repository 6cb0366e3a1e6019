"""The paper's lemmas and theorem, over sixteen decades of a, b and the budget."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relay_game import ideal_power, revenue, solve

EPSILON = np.finfo(float).eps
values = st.floats(-8, 8).map(lambda exponent: 10**exponent)
columns = st.lists(st.tuples(values, values), min_size=1, max_size=12).map(lambda users: np.array(users).T)


def unsold(a, b, price):
    """What one step of the price, as a double, can leave unsold."""
    return 8 * EPSILON * np.sum((a / b)[b >= price * (1 - 8 * EPSILON)])


@given(values, values, values, values, st.floats(1, 1e4))
def test_lemma_2_a_stronger_signal_at_the_relay_never_wants_less(a, from_relay, budget, price, factor):
    a = np.array([a, a * factor])
    b = a * from_relay / (a + 1)
    weak, strong = ideal_power(a, b, budget, price)
    assert strong >= weak * (1 - 8 * EPSILON) - unsold(a, b, price)


@given(columns, values, st.floats(0, 2))
def test_lemma_4_the_bargain_grants_every_ideal_or_the_whole_budget(users, budget, multiple):
    outcome = solve(*users, budget, f"{multiple}x")
    if outcome.ideal.sum() <= budget:
        assert outcome.k == 1
        assert np.array_equal(outcome.grants, outcome.ideal)
    else:
        assert outcome.sold == pytest.approx(budget, rel=1e-13, abs=0)
        assert outcome.k >= budget / outcome.ideal.sum() - 1e-13


@given(columns, values)
def test_lemma_5_the_optimal_price_lies_between_the_clearing_price_and_the_best_b(users, budget):
    a, b = users
    best, cleared = solve(a, b, budget), solve(a, b, budget, "clearing")
    assert best.clearing_price <= best.price <= b.max() * (1 + 4 * EPSILON)
    assert best.clearing_price >= np.max(b / (b * budget / a + 1) ** 2) * (1 - 8 * EPSILON)
    assert budget * (1 - 8 * EPSILON) - unsold(a, b, cleared.price) <= cleared.sold <= budget
    assert best.k == cleared.k == 1


@given(columns, st.floats(0.26, 0.999))
def test_lemma_6_users_who_are_alike_pay_the_clearing_price(users, share):
    a, b = users
    budget = ideal_power(a, b, 1e30, share * b.max()).sum()
    outcome = solve(a, b, budget)
    assert outcome.clearing_price == pytest.approx(share * b.max(), rel=1e-12, abs=0)
    assert outcome.price == outcome.clearing_price


@given(columns, values)
def test_no_price_on_a_fine_grid_earns_more(users, budget):
    a, b = users
    best = solve(a, b, budget)
    grid = np.append(np.geomspace(best.clearing_price / 10, b.max(), 2000), best.price * np.linspace(0.99, 1.01, 201))
    earned = solve(a, b, budget, grid).revenue
    assert earned.max() <= best.revenue * (1 + 2e-12) + best.price * unsold(a, b, best.price)
    np.testing.assert_allclose(revenue(a, b, budget, grid), earned, rtol=1e-12)
