"""Several relays: against CVXPY, against a grid of other prices, and against one relay at a time."""

import numpy as np
import pytest

from relay_game import competition
from relaymarket import solve, solve_relays


def rayleigh(seed, *shape):
    """a, b and d of markets × relays × users, with every source at 10 dB."""
    rng = np.random.default_rng(seed)
    a = 10 * rng.standard_exponential(shape)
    b = a / (a + 1) * rng.standard_exponential(shape)
    return a, b, 10 * rng.standard_exponential((*shape[:-2], shape[-1]))


def added(a, b, grants):
    return a * b * grants / (a + b * grants)


@pytest.mark.slow
@pytest.mark.parametrize(("relays", "users"), [(2, 3), (4, 8), (16, 5)])
def test_clearing_prices_reach_the_largest_weighted_sum_of_rates(relays, users):
    cp = pytest.importorskip("cvxpy")

    a, b, d = rayleigh(relays, relays, users)
    weights, budgets = np.linspace(0.5, 2, users), np.linspace(5, 30, relays)
    outcome = solve_relays(a, b, budgets, "clearing", d=d, utility="rate", weights=weights)
    power = cp.Variable((relays, users), nonneg=True)
    snr = d + cp.sum(a - cp.multiply(a**2, cp.inv_pos(a + cp.multiply(b, power))), axis=0)
    best = cp.Problem(cp.Maximize(weights @ cp.log1p(snr) / np.log(2)), [cp.sum(power, axis=1) <= budgets]).solve()
    assert outcome.settled
    assert weights @ outcome.rates(a, b, d) == pytest.approx(best, rel=1e-6)


def test_no_relay_gains_by_another_price():
    a, b, d = rayleigh(1, 20, 3, 4)
    costs = [0, 0.002, 0.01]
    outcome = solve_relays(a, b, 30, d=d, utility="rate", cost=costs)
    assert outcome.settled.sum() >= 18
    each = added(a, b, outcome.grants)
    for relay, cost in enumerate(costs):
        its_d = d + each.sum(axis=1) - each[:, relay]
        prices = np.geomspace(1e-4, 2, 300)[:, None]
        others = solve(a[:, relay], b[:, relay], 30, prices, d=its_d, utility="rate", cost=cost)
        assert (others.profit.max(axis=0) <= outcome.profit[:, relay] * (1 + 1e-5) + 1e-9)[outcome.settled].all()


def test_under_snr_each_relay_is_a_monopoly_with_its_own_terms():
    a, b, d = rayleigh(2, 3, 5)
    terms = [(10, "0.5x", "ksbs", 0), (20, 0.1, "even", 0.05), (5, lambda a, b, budget: max(b) / 3, "vcg", 0)]
    budgets, prices, schemes, costs = map(list, zip(*terms, strict=True))
    outcome = solve_relays(a, b, budgets, prices, schemes, d, cost=costs)
    assert (outcome.passes, outcome.settled) == (2, True)
    for relay, (budget, price, scheme, cost) in enumerate(terms):
        alone = solve(a[relay], b[relay], budget, price, scheme, cost=cost)
        assert outcome.grants[relay] == pytest.approx(alone.grants)
        assert outcome.profit[relay] == pytest.approx(alone.profit)
    snr = d + added(a, b, outcome.grants).sum(axis=0)
    assert outcome.utilities(a, b, d) == pytest.approx(snr - outcome.payments.sum(axis=0))


def test_a_batch_gives_what_its_markets_give_alone():
    a, b, d = rayleigh(3, 2, 3, 2, 4)
    budgets, prices = np.array([[10, 20], [5, 5], [1, 50]]), np.array([[0.01, 0.02], [0.05, 0.01], [0.02, 0.02]])
    batch = solve_relays(a, b, budgets, prices, d=d, utility="rate")
    assert (batch.grants.shape, batch.price.shape, batch.passes.shape) == ((2, 3, 2, 4), (2, 3, 2), (2, 3))
    for at in np.ndindex(2, 3):
        alone = solve_relays(a[at], b[at], budgets[at[1]], prices[at[1]], d=d[at], utility="rate")
        assert batch.grants[at] == pytest.approx(alone.grants)
        assert batch.passes[at] == alone.passes


def test_a_market_that_never_settles_says_so():
    def by_turns(a, b, budget, market):
        """The first relay sells only while the second does not, and the second only while the first does."""
        return 0.01 if (market.d[0] > 0) == (budget == 2) else 100

    outcome = solve_relays([[4], [4]], [[1], [1]], [1, 2], by_turns, utility="rate")
    assert (outcome.passes, outcome.settled) == (competition.MOST_PASSES, False)


def test_a_negotiation_ends_where_reports_do():
    a, b, d = rayleigh(4, 2, 3)
    reported = solve_relays(a, b, 10, "clearing", d=d, utility="rate")
    negotiated = solve_relays(a, b, 10, "clearing", d=d, utility="rate", negotiate=True)
    assert negotiated.settled and len(negotiated.steps) == 2
    assert negotiated.grants == pytest.approx(reported.grants, abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"a": [4, 4]}, "a row for each"),
        ({"b": [[1, 1], [1, -1]]}, r"b\[1, 1\] is -1"),
        ({"budgets": [1, 2, 3]}, "budgets has 3 values for 2 relays"),
        ({"d": [1, 2, 3]}, "same number of users"),
        ({"relaying": "df", "utility": "rate"}, "only under"),
    ],
)
def test_bad_arguments_are_named(changes, said):
    with pytest.raises(ValueError, match=said):
        solve_relays(**{"a": np.ones((2, 2)), "b": np.ones((2, 2)), "budgets": 1, **changes})
