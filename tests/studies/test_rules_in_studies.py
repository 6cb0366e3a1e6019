"""Own rules, strategies, lies and estimated channels in studies, and the Python API around them."""

import numpy as np
import pytest
from programs import ROOT, rows
from scipy.stats import ks_2samp

from relaymarket import BadInput, Channel, load_scenario, run_study, solve
from relaymarket.scenario import Channels
from relaymarket.study import sweep
from relaymarket.study.estimates import estimated
from relaymarket.study.lying import best_lies

EXAMPLES = ROOT / "examples" / "rules.py"
MEANS = ("price", "sold", "revenue", "sum_rate", "rate_spread", "k", "surplus")


def study(users=3, **options):
    return run_study("fading", "users", [users], **{"schemes": "ksbs", "trials": 300, "jobs": 1, **options})


def assert_same_means(row, other):
    assert [row[name] for name in MEANS] == pytest.approx([other[name] for name in MEANS], rel=1e-9)


@pytest.mark.parametrize(
    ("scheme", "price", "users", "revenue", "surplus", "lying_gain"),
    [
        ("ksbs", "optimal", 3, 6.23, 7.60, 0.60),
        ("ksbs", "clearing", 3, 5.32, 12.4, 0.076),
        ("ksbs", "optimal", 10, 17.5, 21.0, 0.075),
        ("vcg", "optimal", 3, 3.24, 14.5, 0),
        ("vcg", 0.15, 10, 16.0, 22.8, 0),
    ],
)
def test_markets_against_an_independent_implementation(scheme, price, users, revenue, surplus, lying_gain):
    [row] = study(users, schemes=scheme, price=price, trials=40_000)
    assert row["revenue"] == pytest.approx(revenue, abs=4 * row["revenue_se"] + 0.05)
    assert row["surplus"] == pytest.approx(surplus, abs=4 * row["surplus_se"] + 0.05)
    [row] = study(users, schemes=scheme, price=price, trials=1500 if lying_gain else 200, lying=True)
    assert row["lying_gain"] == pytest.approx(lying_gain, abs=4 * row["lying_gain_se"])
    assert row["lying_gain_se"] <= lying_gain / 5


def test_the_liar_is_the_scenarios_first_user_whatever_its_name(tmp_path):
    def gain(*lines):
        (tmp_path / "users.csv").write_text("\n".join(["name,a,b", *lines]))
        [row] = run_study(tmp_path / "users.csv", "relay.power", [100], schemes="ksbs", trials=2, lying=True)
        return row["lying_gain"]

    found = best_lies(Channels(*np.array([[[9, 1]], [[1, 0.5]], [[0, 0]]])), liar=0, budget=100, price="optimal")
    [expected] = found.gain / found.honest
    assert gain("zoe,9,1", "ada,1,0.5") == gain("ada,9,1", "zoe,1,0.5") == pytest.approx(expected)
    assert gain("ada,1,0.5", "zoe,9,1") != pytest.approx(expected)


def test_no_lie_moves_a_held_price():
    fresh, held = run_study("fading", "relay.reprice_every", [1, 1000], schemes="ksbs", trials=300, lying=True)
    assert held["lying_gain"] < fresh["lying_gain"] / 4


@pytest.mark.parametrize("in_batches", [False, True])
def test_a_rule_learns_nothing_from_the_lies_that_are_tried(in_batches):
    class Remembering:
        """Asks a quarter of the largest b of the round before. No lie can move that."""

        takes_batches, last = in_batches, 0.2

        def __call__(self, a, b, budget):
            *prices, self.last = np.append(self.last, b.max(axis=-1) / 4)
            return np.reshape(prices, np.shape(budget))

    [row] = study(price=Remembering, lying=True, trials=6, overrides={"relay.power": 1e9})
    assert row["lying_gain"] == 0


@pytest.mark.parametrize("reprice_every", [1, 3])
def test_a_copy_of_a_scheme_and_an_honest_strategy_change_no_mean(reprice_every):
    def copied(a, b, budget, price):
        return solve(a, b, budget, price, "nash").grants

    terms = {"users": 5, "price": "0.5x", "trials": 60, "overrides": {"relay.reprice_every": reprice_every}}
    nash, vcg, copy = study(schemes=["nash", "vcg", copied], **terms)
    assert copy["scheme"] == "test_rules_in_studies.py:copied"
    assert_same_means(copy, nash)
    honest = study(schemes="nash,vcg", strategies={"ben": lambda channel, last: channel}, **terms)
    assert_same_means(honest[0], nash)
    assert_same_means(honest[1], vcg)


def test_a_liars_surplus_and_rate_are_those_of_its_true_channel():
    a, b, d = next(load_scenario("static").channels())
    told = solve(a, b * [1, 1, 0.5], 31.0)
    [row] = run_study("static", "relay.power", [31], schemes="ksbs", strategies={"near": f"{EXAMPLES}:shade"}, trials=3)
    relayed = b * told.grants / (1 + b * told.grants / a)
    assert row["surplus"] == pytest.approx(relayed.sum() - told.revenue)
    assert row["sum_rate"] == pytest.approx(np.log2(1 + d + relayed).sum())


def test_users_who_pass_keep_their_direct_links():
    everyone = dict.fromkeys(load_scenario("fading").names, lambda channel, last: None)
    [passing], [priced_out] = study(strategies=everyone), study(price=1e9)
    assert (passing["sold"], passing["sum_rate"]) == (0, pytest.approx(priced_out["sum_rate"]))


def test_a_class_starts_afresh_in_each_chunk_and_at_each_value(monkeypatch):
    class Counting:
        calls = 0

        def __call__(self, a, b, budget):
            self.calls += 1
            return self.calls

    monkeypatch.setattr(sweep, "CHUNK", 30)
    for rule in Counting, Counting():
        results = run_study("fading", "relay.power", [1, 2], price=rule, trials=40)
        assert [row["price"] for row in results] == pytest.approx([5.5] * 6)


def test_rows_are_labelled_by_scheme_and_value():
    def names(**options):
        return [row["scheme"] for row in study(trials=2, **options)]

    assert names(schemes=None, overrides={"relay.scheme": "vcg"}) == ["ksbs", "even", "sum-rate", "vcg"]
    assert names(schemes={"fair": "nash", "mine": f"{EXAMPLES}:proportional"}) == ["fair", "mine"]
    first, second = names(schemes=[lambda a, *terms: 0 * a, lambda a, *terms: 0 * a])
    assert second == f"{first} (2)"

    def mine(a, b, budget):
        return 0.25

    results = run_study(load_scenario("fading"), "relay.price", [np.float64(0.5), mine], schemes="ksbs", trials=2)
    assert repr([(row["value"], row["price"]) for row in results]) == repr(
        [(0.5, 0.5), ("test_rules_in_studies.py:mine", 0.25)]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schemes": []}, "at least one scheme"),
        ({"strategies": {"nobody": print}}, "has no user 'nobody'"),
        ({"strategies": {"ada": lambda channel, last: (1, 2)}}, r"returned \(1, 2\). Return relaymarket.Channel"),
        ({"strategies": {"ada": lambda channel, last: Channel(-1, 2)}}, r"line \d+: <lambda> raised .* negative"),
        ({"trials": 2.5}, "trials"),
        ({"jobs": 0}, "jobs"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(BadInput, match=message):
        study(**options)


def test_drawn_estimates_are_those_of_real_pilots():
    rng, pilots, budget, draws = np.random.default_rng(0), 16, 4.0, 40_000
    a, from_relay = 0.5, 0.1
    true = Channels(*np.full((3, draws, 1), [[[a]], [[a / (a + 1) * from_relay]], [[0]]]))
    drawn = estimated(rng, true, budget, pilots)

    def measured(snr):
        noise = rng.normal(size=(draws, pilots, 2)) @ [1, 1j] / np.sqrt(2)
        return np.maximum(abs((np.sqrt(snr) * 1j + noise).mean(axis=1)) ** 2 - 1 / pilots, 0)

    heard = measured(a)
    for ours, theirs in (drawn.a, heard), (drawn.b, heard / (heard + 1) * measured(from_relay * budget) / budget):
        assert ks_2samp(ours.ravel(), theirs).pvalue > 0.001


def test_more_pilots_approach_perfect_knowledge():
    [perfect] = run_study("static", "relay.price", ["optimal"], schemes="ksbs", trials=2)
    few, some, many = run_study("static", "radio.pilots", [16, 64, 2**20], schemes="ksbs", trials=20_000)
    shares = [row["surplus"] / perfect["surplus"] for row in (few, some, many)]
    assert shares == pytest.approx([0.5, 0.9, 1], abs=0.05)
    assert many["revenue"] == pytest.approx(perfect["revenue"], rel=1e-3)


def test_the_examples_run_from_the_command_line_to_the_plot(cli, tmp_path):
    flags = "--scheme", f"ksbs,sum-rate,{EXAMPLES}:proportional", "--set", f"users.ada.strategy={EXAMPLES}:shade"
    vary = "--vary", "relay.price=0.5x,relaymarket.examples.rules:LearningPrice"
    results = rows(cli("study", "fading", *vary, *flags, "--trials", 50, "--json", "--plot", "mine.svg").stdout)
    assert [row["scheme"] for row in results] == ["ksbs", "sum-rate", "rules.py:proportional"] * 2
    assert results[2]["sold"] == pytest.approx(results[0]["sold"])
    assert results[2]["k"] < results[0]["k"] < 1
    drawn = (tmp_path / "mine.svg").read_text()
    assert all(text in drawn for text in ("rules.py:proportional", "rules.py:LearningPrice", "rates only"))


def test_with_a_radio_a_false_a_is_left_out_as_the_relay_would():
    def false_a(channel, last):
        return Channel(2 * channel.a, channel.b)

    def passes(channel, last):
        return None

    radio = {"overrides": {"radio.pilots": 4096}}
    assert_same_means(*(study(strategies={"ada": strategy}, **radio)[0] for strategy in (false_a, passes)))


def test_a_study_sets_the_truth_beside_a_lie(cli):
    vary = f"users.ada.strategy=truth,{EXAMPLES}:shade"
    honest, lying = rows(cli("study", "fading", "--vary", vary, "--scheme=ksbs", "--trials=300", "--json").stdout)
    assert_same_means(honest, study()[0])
    assert lying["revenue"] != honest["revenue"]
