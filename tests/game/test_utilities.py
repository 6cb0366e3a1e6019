"""Other utilities and ways of relaying, against markets solved in 40 digits and against other methods."""

import json
from pathlib import Path

import numpy as np
import pytest

from relay_game import valuation_of
from relaymarket import BadInput, solve

CASES = [json.loads(line) for line in Path(__file__).with_name("utilities.jsonl").read_text().splitlines()]
BUILT_IN = [("rate", "af"), ("rate", "df"), ("snr", "af")]


def rate(snr):
    return np.log2(1 + snr)


def amplify(power, a, b, d):
    return d + b * power / (1 + b * power / a)


def decode(power, a, b, d):
    return np.maximum(d, np.minimum(a, d + b * (a + 1) / a * power))


PLAIN = {"rate": rate, "snr": lambda snr: snr, "af": amplify, "df": decode}


def rayleigh(seed, *shape):
    a, g, d, weights = np.random.default_rng(seed).exponential(size=(4, *shape))
    return {"a": 10 * a, "b": 10 * a * g / (10 * a + 1), "d": 2 * d, "weights": 0.5 + weights}


def assert_matches(outcome, case, tolerance, market=()):
    paid = sum(case["expected"]["payments"])
    scales = {"k": 1, "grants": case["market"]["budget"], "payments": paid, "profit": paid}
    for name, expected in case["expected"].items():
        slack = tolerance * scales.get(name, expected) + 1e-30
        np.testing.assert_allclose(np.asarray(getattr(outcome, name))[market], expected, 0, slack, err_msg=name)


@pytest.mark.long
@pytest.mark.parametrize("case", CASES, ids=range(len(CASES)))
def test_the_reference_markets(case):
    market = case["market"]
    assert_matches(solve(**market), case, 1e-9)
    assert_matches(solve(**market | {"budget": [market["budget"] / 7, market["budget"]]}), case, 1e-9, market=1)
    assert_matches(solve(**market | {"utility": PLAIN[market["utility"]]}), case, 1e-4)


@pytest.mark.parametrize("case", CASES[::5], ids=range(0, len(CASES), 5))
def test_a_relaying_as_a_function(case):
    assert_matches(solve(**case["market"] | {"relaying": PLAIN[case["market"]["relaying"]]}), case, 1e-4)


@pytest.mark.parametrize(("utility", "relaying"), [*BUILT_IN, (rate, "af")])
@pytest.mark.parametrize("users", [4, 60])
def test_no_price_earns_more_than_the_optimal_one(utility, relaying, users):
    rng = np.random.default_rng(users)
    # Users who differ this much give profit many peaks of like height.
    b = 10 ** rng.uniform(-4, 0, (20, users))
    a, d = rng.uniform(1, 2, b.shape), rng.uniform(0, 1, b.shape)
    outcome = solve(a, b, 1e5, d=d, utility=utility, relaying=relaying, cost=1e-6)
    prices = np.geomspace(1e-6, 4, 1000)
    for market, profit in enumerate(outcome.profit):
        columns = [values[market][:, None] for values in (a, b, d)]
        valuation = valuation_of(*columns, 1.0, 1e5, "rate" if utility is rate else utility, relaying)
        assert profit >= max((prices - 1e-6) * np.minimum(valuation.ideal(prices).sum(axis=0), 1e5)) * (1 - 1e-9)


@pytest.mark.parametrize("relaying", ["af", "df"])
def test_the_clearing_price_gives_the_best_sum_of_rates(relaying):
    users = rayleigh(1, 200, 5)
    cleared = solve(**users, budget=20, price="clearing", utility="rate", relaying=relaying)
    best = solve(**users, budget=20, scheme="sum-rate", utility="rate", relaying=relaying)
    np.testing.assert_allclose(cleared.grants, best.grants, atol=20e-11)


@pytest.mark.slow
@pytest.mark.parametrize("relaying", ["af", "df"])
def test_against_cvxpy(relaying):
    cp = pytest.importorskip("cvxpy")

    users = rayleigh(2, 6)
    a, b, d, weights = users.values()
    power, k = cp.Variable(6, nonneg=True), cp.Variable()
    if relaying == "af":
        snr = d + a - cp.multiply(a, cp.inv_pos(1 + cp.multiply(b / a, power)))
    else:
        snr = cp.minimum(np.maximum(a, d), d + cp.multiply(b * (a + 1) / a, power))
    values = cp.multiply(weights, cp.log(1 + snr) / np.log(2) - rate(d))
    cleared = solve(**users, budget=5, price="clearing", utility="rate", relaying=relaying)
    best = cp.Problem(cp.Maximize(cp.sum(values)), [cp.sum(power) <= 5]).solve()
    assert (cleared.utilities(a, b, d) + cleared.payments - weights * rate(d)).sum() == pytest.approx(best, rel=1e-6)

    price = cleared.price / 3
    surplus = values - price * power
    cp.Problem(cp.Maximize(cp.sum(surplus)), [power <= 5]).solve()
    cp.Problem(cp.Maximize(k), [surplus >= k * surplus.value - 1e-8, cp.sum(power) <= 5]).solve()
    assert solve(**users, budget=5, price=price, utility="rate", relaying=relaying).k == pytest.approx(
        k.value, rel=1e-5
    )


@pytest.mark.parametrize(("utility", "relaying"), BUILT_IN)
@pytest.mark.parametrize("scheme", ["ksbs", "nash", "vcg"])
@pytest.mark.parametrize("decades", [8, 30])
@pytest.mark.filterwarnings("error")
def test_the_whole_range(utility, relaying, scheme, decades):
    a, b, d, budget = 10 ** np.random.default_rng(decades).uniform(-decades, decades, (4, 300, 4))
    terms = {"utility": utility, "relaying": relaying, "cost": 1e-25}
    outcome = solve(a, b, budget[:, 0], "0.3x", scheme, d, **terms)
    assert (outcome.grants.sum(axis=1) <= budget[:, 0]).all()
    assert (outcome.grants <= outcome.ideal).all()
    assert (outcome.payments >= 0).all()
    scarce = outcome.ideal.sum(axis=1) > budget[:, 0]
    np.testing.assert_allclose(outcome.sold[scarce], budget[scarce, 0], rtol=1e-10)
    if scheme == "ksbs":
        valuation = valuation_of(a.T, b.T, d.T, 1.0, budget[:, 0], utility, relaying)
        best, kept = (valuation.surplus(outcome.price, power.T) for power in (outcome.ideal, outcome.grants))
        assert (abs(kept - outcome.k * best) <= 1e-10 * valuation.value(outcome.ideal.T)).all()


@pytest.mark.parametrize(
    "utility", [np.sqrt, np.log, lambda snr: np.minimum(rate(snr), 3), lambda snr: 1 - np.exp(-snr) / 2]
)
@pytest.mark.parametrize("scheme", ["ksbs", "nash", "vcg"])
def test_other_good_utilities_give_each_user_its_best_power(utility, scheme):
    users = rayleigh(3, 5)
    outcome = solve(**users, budget=10, price="0.5x", scheme=scheme, utility=utility)
    a, b, d, weights = users.values()

    def surplus(power):
        return weights * utility(amplify(power, a, b, d)) - outcome.price * power

    assert (surplus(outcome.ideal) >= surplus(np.linspace(0, 10, 2000)[:, None]).max(axis=0) - 1e-4).all()
    assert 0 < outcome.sold <= 10


@pytest.mark.parametrize(
    ("argument", "function", "message"),
    [
        ("utility", lambda snr: -snr, "does not rise after power = 0, snr = 1"),
        ("utility", lambda snr: 0 * snr, "does not rise"),
        ("utility", lambda snr: snr**3, "not concave in the power at power = "),
        ("utility", lambda snr: np.where(snr > 2, np.nan, snr), "returned nan at snr = 2"),
        ("utility", lambda snr: None, "returned None"),
        ("relaying", lambda power, a, b, d: d + power**2, "not concave"),
        ("relaying", lambda power, a, b, d: d - power / 100, "does not rise"),
        ("relaying", lambda power, a, b, d: b * power, "does not return d at power = 0"),
    ],
)
def test_a_bad_function_is_refused_with_its_place(argument, function, message):
    with pytest.raises(BadInput, match=f"test_utilities.py, line {function.__code__.co_firstlineno}: .*{message}"):
        solve([4, 9], [1, 2], 10, d=[1, 1], **{argument: function})


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"relaying": "df"}, "Use the utility rate"),
        ({"utility": "rat"}, "not known"),
        ({"cost": -1}, "cost is -1"),
        ({"weights": [1, 0]}, r"weights\[1\] is 0"),
        ({"weights": [1]}, "same number of users"),
    ],
)
def test_bad_terms(terms, message):
    with pytest.raises(ValueError, match=message):
        solve([4, 9], [1, 2], 10, **terms)


def test_an_auction_that_would_not_finish_is_refused():
    with pytest.raises(BadInput, match="at most 10,000 users"):
        solve(**rayleigh(4, 10_001), budget=1e4, price=0, scheme="vcg", utility="rate")


@pytest.mark.parametrize("takes_batches", [False, True])
def test_a_rule_sees_the_book(takes_batches):
    users = rayleigh(5, 4, 3)

    def scheme(a, b, budget, price, market):
        grants = market.ideal(price) / 3
        expected = market.weights * (rate(amplify(grants, a, b, market.d)) - rate(market.d))
        np.testing.assert_allclose(market.value(grants), expected, atol=1e-12)
        assert (market.names, market.cost, market.round, market.last) == (("0", "1", "2"), 0.01, 1, None)
        return grants

    scheme.takes_batches = takes_batches
    outcome = solve(**users, budget=10, scheme=scheme, utility="rate", cost=0.01)
    np.testing.assert_allclose(outcome.grants, outcome.ideal / 3)
