"""`relaymarket study`, against means from an independent implementation and against rounds played one by one."""

import csv
import io
import os
import pty
import subprocess
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
from programs import RELAYMARKET, rows

from protocol.errors import BadInput
from relay_game import rate, solve
from relaymarket import run_study
from relaymarket.scenario import example, load
from relaymarket.study import sweep as sweeping
from relaymarket.study.moments import Moments, ratio_of_means, ratio_samples
from relaymarket.study.output import with_error
from relaymarket.study.setting import read_settings
from relaymarket.study.sweep import COLUMNS, sweep
from relaymarket.study.values import read_vary

FADING = example("fading")
TRIALS, THEIR_TRIALS = 30_000, 200_000


def study(key, values, trials=TRIALS, path=FADING, seed=3, schemes=("ksbs",), **overrides):
    overrides = {name.replace("__", "."): value for name, value in overrides.items()}
    return list(sweep(read_settings(path, key, values, overrides, seed, schemes=schemes), trials))


def assert_mean(row, measure, printed):
    """Within four standard errors of the difference, and the rounding of the printed mean."""
    error = row[f"{measure}_se"] * np.sqrt(1 + TRIALS / THEIR_TRIALS)
    rounding = 0.5 * 10.0 ** -len(printed.partition(".")[2])
    assert row[measure] == pytest.approx(float(printed), abs=4 * error + rounding), measure


@pytest.mark.parametrize(
    ("power", "market", "gaps", "spreads"),
    [
        (10, "0.404 9.47 3.77", (1.3, 3.9, 1.1), "0.471 0.476 0.419"),
        (20, "0.178 53.5 6.26", (4.1, 5.0, 0.5), "0.411 0.410 0.365"),
        (30, "0.164 111 6.63", (8.4, 8.5, 0.1), "0.399 0.399 0.352"),
        (40, "0.164 158 6.65", (9.6, 9.6, 0.0), "0.399 0.399 0.351"),
    ],
)
def test_rayleigh_means_against_relay_power(power, market, gaps, spreads):
    ksbs, even, optimum = schemes = study("relay.power_db", [power], schemes=("ksbs", "even", "sum-rate"))
    (cleared,) = study("relay.power_db", [power], relay__price="clearing")
    for measure, printed in zip(("price", "sold", "revenue"), market.split(), strict=True):
        assert_mean(ksbs, measure, printed)
    for row, printed in zip(schemes, spreads.split(), strict=True):
        assert_mean(row, "rate_spread", printed)
    computed = [100 * (1 - row["sum_rate"] / optimum["sum_rate"]) for row in (ksbs, even, cleared)]
    assert computed == pytest.approx(gaps, abs=0.2)


@pytest.mark.parametrize(
    ("key", "value", "market"),
    [
        ("defaults.gain_to_relay", 5, "0.300 86.9 24.4"),
        ("defaults.gain_to_relay", 20, "0.591 97.0 57.1"),
        ("users", 5, "0.170 71.0 9.76"),
        ("users", 10, "0.196 92.1 17.5"),
        ("users", 15, "0.246 98.2 24.0"),
    ],
)
def test_rayleigh_means_against_demand(key, value, market):
    (row,) = study(key, [value])
    for measure, printed in zip(("price", "sold", "revenue"), market.split(), strict=True):
        assert_mean(row, measure, printed)


def test_the_standard_error_is_the_scatter_between_seeds(monkeypatch):
    monkeypatch.setattr(sweeping, "CHUNK", 210)
    results = study("fading.seed", range(100), trials=200, seed=None)
    scatter = np.std([row["sum_rate"] for row in results], ddof=1)
    assert np.mean([row["sum_rate_se"] for row in results]) == pytest.approx(scatter, rel=0.2)


def test_chunks_add_up_to_the_whole():
    samples = 1e6 + np.random.default_rng(0).normal(size=(2, 1000))
    whole = Moments.of(samples[:, :1]).merge(Moments.of(samples[:, 1:300])).merge(Moments.of(samples[:, 300:]))
    assert whole.mean == pytest.approx(samples.mean(axis=1), rel=1e-15)
    assert whole.standard_error == pytest.approx(samples.std(axis=1, ddof=1) / np.sqrt(1000), rel=1e-9)


def test_the_standard_error_of_a_ratio_is_its_scatter():
    bottom, noise = np.random.default_rng(0).exponential(size=(2, 400, 500))
    pairs = zip(bottom * noise, bottom, strict=True)
    ratios, errors = np.transpose([ratio_of_means(Moments.of(ratio_samples(*pair))) for pair in pairs])
    assert errors.mean() == pytest.approx(ratios.std(), rel=0.1)
    assert ratio_of_means(Moments.of(ratio_samples(np.ones(2), np.zeros(2)))) == (None, None)


def played_in_order(scenario):
    """Revenue and sum-rate of each round of a run."""
    a, b, d = np.array(list(scenario.channels())).swapaxes(0, 1)
    fresh = solve(a, b, scenario.budget, scenario.terms.price).price
    outcome = solve(
        a, b, scenario.budget, fresh[:: scenario.terms.reprice_every].repeat(scenario.terms.reprice_every)[: len(a)]
    )
    return {"revenue": outcome.revenue, "sum_rate": rate(a, b, d, outcome.grants).sum(axis=1)}


@pytest.mark.long
def test_a_held_price_earns_what_it_does_in_a_long_run():
    results = study("fading.correlation", [0, 0.8], relay__reprice_every=4)
    for row in results:
        run = load(FADING, {"fading.correlation": row["value"], "relay.reprice_every": 4, "rounds": 30_000})
        for measure, samples in played_in_order(run).items():
            error = samples.reshape(100, -1).mean(axis=1).std() / 10  # stretches this long are all but independent
            assert row[measure] == pytest.approx(samples.mean(), abs=4 * np.hypot(error, row[f"{measure}_se"]))
    assert results[1]["revenue"] > results[0]["revenue"] + 8 * results[0]["revenue_se"]


def test_a_held_price_follows_a_trace(tmp_path):
    levels = np.random.default_rng(0).uniform(-85, -60, (7, 4))
    lines = [
        f"2020-01-01T00:0{minute}:00,{source},{destination},11,{level:.1f},1,1"
        for minute in range(7)
        for (source, destination), level in zip([(1, 0), (2, 0), (0, 3), (0, 4)], levels[minute], strict=True)
    ]
    (tmp_path / "t.k7").write_text("\n".join(["{}", "datetime,src,dst,channel,mean_rssi,pdr,tx_count", *lines]))
    (path := tmp_path / "t.toml").write_text(
        """noise_dbm = -90
        relay = {power_dbm = 0, node = 0}
        defaults = {power_dbm = 0}
        trace = {file = "t.k7", tx_power_dbm = 0, channel = 11, step_s = 60}
        users = [{name = "one", node = 1, destination = 3}, {name = "two", node = 2, destination = 4}]"""
    )
    for row in study("relay.reprice_every", [1, 3, 100], path=path):
        for measure, samples in played_in_order(load(path, {"relay.reprice_every": row["value"]})).items():
            assert row[measure] == pytest.approx(samples.mean(), abs=4 * row[f"{measure}_se"])


def test_channels_that_never_change_give_the_one_answer(caplog):
    (row,) = run_study("static", "relay.power_db", [15], trials=20_000, schemes="ksbs")
    assert row["price"] == pytest.approx(0.0025974754641035582, rel=1e-14)
    assert row["price_se"] == row["sum_rate_se"] == 0
    assert "every trial is the same" in caplog.text


@pytest.mark.parametrize("key", ["rounds", "fading.correlation"])
def test_a_key_that_changes_no_mean_says_why(key, caplog):
    run_study(FADING, key, [1], trials=2)
    assert f"{key} changes no mean" in caplog.text


def test_memory_stays_flat_as_trials_grow():
    def peak(trials):
        tracemalloc.start()
        study("users", [3], trials)
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    assert peak(400_000) < 1.2 * peak(40_000)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("k=10, 2.5,−3,10", [10, 2.5, -3]),
        ("k=2:4,10:0:-5", [2, 3, 4, 10, 5, 0]),
        ("k=0:0.3:0.1", [0.0, 0.1, 0.2, 0.3]),
        ("k=[0,1],[.5, 2],true", [[0, 1], [0.5, 2], True]),
        ("""k={north=1.5,south=2},"a,b:c",['x,]'],'7'""", [{"north": 1.5, "south": 2}, "a,b:c", ["x,]"], "7"]),
        ("k=optimal,0.5x,nan", ["optimal", "0.5x", "nan"]),
        ("k=v1-2.py:mine,lab:mine,run1-2.npz", ["v1-2.py:mine", "lab:mine", "run1-2.npz"]),
    ],
)
def test_values(text, values):
    assert repr(read_vary(text)) == repr(("k", values))


@pytest.mark.parametrize(
    "text", ["k", "=1", "k=", "k=1,,2", "k=1:2:0", "k=3:1", "k=a:2", "k=2-10", "k=2..10", "k=1:2:3:4", "k=0:1e300"]
)
def test_bad_values(text):
    with pytest.raises(BadInput, match="--vary"):
        read_vary(text)


@pytest.mark.parametrize(
    ("mean", "error", "text"),
    [(0.40412, 0.00171, "0.4041(17)"), (5, 0.0999, "5.00(10)"), (123456, 789, "1.2346(79)e5"), (10, 1e-15, "10")],
)
def test_a_mean_is_printed_to_its_error(mean, error, text):
    assert with_error(mean, error) == text


@pytest.mark.long
def test_json_csv_table_and_plot_show_the_same_study(cli, tmp_path):
    command = "study", FADING, "--vary", "users=2,4", "--trials", 500, "--set", "relay.power_db=12", "--price", "0.5x"
    results = rows(cli(*command, "--json", "--plot", "users.svg").stdout)
    expected = study("users", [2, 4], 500, seed=None, relay__power_db=12, relay__price="0.5x")
    assert results[::3] == expected
    assert [tuple(row) for row in results] == [COLUMNS] * 6
    assert [row["scheme"] for row in results] == ["ksbs", "even", "sum-rate"] * 2
    as_text = [{name: str(value) for name, value in row.items()} for row in results]
    assert list(csv.DictReader(io.StringIO(cli(*command, "--csv").stdout))) == as_text
    assert with_error(results[0]["revenue"], results[0]["revenue_se"]) in cli(*command).stdout
    assert "Sum-rate (bit/s/Hz)" in (tmp_path / "users.svg").read_text()
    assert rows(cli(*command, "--json", "--seed", 9).stdout) != results


def test_a_terminal_gets_a_progress_bar_and_the_results_stay_clean():
    reader, terminal = pty.openpty()
    command = [*RELAYMARKET, "study", FADING, "--vary", "users=2", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as run:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # how Linux ends a terminal's output
            while more := os.read(reader, 4096):
                shown += more
        assert len(rows(run.stdout.read())) == 3
    os.close(reader)
    assert b"100%" in shown


@pytest.mark.long
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--vary relay.powr_db=1", "Did you mean relay.power_db?"),
        ("--vary users=3,0", "users"),
        ("--vary relay.power_db=10,ten", "ten"),
        ("--vary users=2 --vary users=1", "names a key twice"),
        ("--vary relay.price=1 --price 2", "both varied and fixed"),
        ("--vary users=2 --plot nowhere/p.png", "folder that exists"),
        ("--vary users=2 --scheme ksbs,fair", "Use one of ksbs"),
        ("--vary users=2 --scheme none.py:mine", "Give the path"),
        ("--vary relay.scheme=ksbs,nash", "List them with --scheme"),
        ("--vary users=2 --csv", "Give only one"),
        ("--vary users=2 --trials 1", "no standard error"),
    ],
)
def test_bad_input_is_refused_before_any_result(cli, flags, message):
    done = cli("study", FADING, "--json", *flags.split(), status=2)
    assert message in done.stderr
    assert not done.stdout
