"""The solver against a convex solver, and the link model against simulated signals."""

import numpy as np
import pytest
from random_markets import KINDS

from relay_game import rate, rate_spread, snr, solve, surplus


def relayed(cp, a, b, power):
    return a - cp.multiply(a, cp.inv_pos(1 + cp.multiply(b / a, power)))


@pytest.mark.parametrize("users", [2, 3, 10, 25])
@pytest.mark.parametrize("share", [0, 0.2, 0.7])
def test_cvxpy_finds_the_same_max_min_allocation(users, share):
    cp = pytest.importorskip("cvxpy")
    a, b, _ = KINDS["Rayleigh"](np.random.default_rng(users), users)
    budget = 3.0 * users
    outcome = solve(a, b, budget, share * solve(a, b, budget).clearing_price)
    a, b, ideal, grants = (values[outcome.ideal > 0] for values in (a, b, outcome.ideal, outcome.grants))
    power = cp.Variable(len(a), nonneg=True)
    best = b * ideal / (1 + b * ideal / a) - outcome.price * ideal
    shares = (relayed(cp, a, b, power) - outcome.price * power) / best
    k = cp.Problem(cp.Maximize(cp.min(shares)), [cp.sum(power) <= budget, power <= ideal]).solve(cp.CLARABEL)
    assert outcome.k < 1
    assert outcome.k == pytest.approx(k, abs=1e-6)
    assert grants == pytest.approx(power.value, abs=1e-4 * budget)


@pytest.mark.parametrize("users", [1, 3, 12])
@pytest.mark.parametrize("budget", [0.5, 10, 300])
def test_cvxpy_finds_the_same_highest_sum_of_rates(users, budget):
    cp = pytest.importorskip("cvxpy")
    rng = np.random.default_rng(users)
    a, b, _ = KINDS["Rayleigh"](rng, users)
    d = 10 * rng.exponential(size=users)
    power = cp.Variable(users, nonneg=True)
    nats = cp.sum(cp.log(1 + d + relayed(cp, a, b, power)))
    highest = cp.Problem(cp.Maximize(nats), [cp.sum(power) <= budget]).solve(cp.CLARABEL) / np.log(2)
    outcome = solve(a, b, budget, scheme="sum-rate", d=d)
    assert rate(a, b, d, outcome.grants).sum() == pytest.approx(highest, rel=1e-7)
    assert outcome.grants == pytest.approx(power.value, abs=2e-3 * budget)
    assert outcome.sold == pytest.approx(budget, rel=1e-12)


@pytest.mark.parametrize(("own_power", "relay_power"), [(10, 30), (0.5, 2), (100, 1), (10, 0)])
def test_simulated_amplify_and_forward_with_maximum_ratio_combining_has_that_snr(own_power, relay_power):
    rng, symbols = np.random.default_rng(7), 400_000

    def gaussian(size):
        return (rng.normal(size=size) + 1j * rng.normal(size=size)) / np.sqrt(2)

    f, g, h = gaussian(3)
    sent = np.exp(0.5j * np.pi * rng.integers(4, size=symbols))
    at_relay = np.sqrt(own_power) * f * sent + gaussian(symbols)
    forwarded = at_relay * np.sqrt(relay_power / np.mean(np.abs(at_relay) ** 2))
    branches = [np.sqrt(own_power) * h * sent + gaussian(symbols), g * forwarded + gaussian(symbols)]

    def gain_and_noise(received):
        gain = np.vdot(sent, received) / symbols
        return gain, np.var(received - gain * sent)

    weights = [np.conj(gain) / noise for gain, noise in map(gain_and_noise, branches)]
    gain, noise = gain_and_noise(np.dot(weights, branches))
    a, d = own_power * abs(f) ** 2, own_power * abs(h) ** 2
    assert abs(gain) ** 2 / noise == pytest.approx(snr(a, a * abs(g) ** 2 / (a + 1), d, relay_power), rel=0.015)


def test_the_even_split_at_the_price_of_the_bargain():
    a, b = [4, 4, 0], [1, 0.36, 0]
    outcome = solve(a, b, 9, 0.25, "even")
    assert outcome.grants == pytest.approx([3, 20 / 9, 0])
    assert outcome.k == pytest.approx(surplus(4, 1, 0.25, 3) / surplus(4, 1, 0.25, 4))
    assert outcome.revenue == pytest.approx(0.25 * (3 + 20 / 9))
    assert solve(a, b, 9, scheme="even").price == solve(a, b, 9).price


@pytest.mark.parametrize("scheme", ["ksbs", "even", "sum-rate"])
def test_a_scheme_is_the_same_alone_and_in_a_batch(scheme):
    a, b, d = np.random.default_rng(0).exponential(size=(3, 2, 4, 5))
    batch = solve(a[0, 0], b[0], [1, 2, 3, 4], "0.5x", scheme, d)
    for row, column in np.ndindex(2, 4):
        alone = solve(a[0, 0], b[0, column], column + 1, "0.5x", scheme, d[row, column])
        assert type(alone.k) is type(alone.sold) is type(alone.revenue) is float
        for name, value in vars(alone).items():
            assert getattr(batch, name)[row, column] == pytest.approx(value, rel=1e-10)


def test_rate_spread():
    assert rate_spread([[1, 3, 4], [2, 2, 2], [0, 0, 0], [0, 1, 1]]).tolist() == [0.75, 0, 0, 1]
    assert rate_spread([]) == 0
