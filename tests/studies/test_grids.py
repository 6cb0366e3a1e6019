"""Grids, paired differences, further measures, raw trials and figures, each against the trials themselves."""

import csv
import tracemalloc
from collections import defaultdict

import numpy as np
import pytest
from matplotlib.image import imread
from programs import rows

from relaymarket import BadInput, load_scenario, run_study, solve_scenario
from relaymarket.study import sweep
from relaymarket.study.values import read_set

MARKETS = {
    "paper": ("fading", {"users.ada.name": "zoe"}),
    "rate": ("fading", {"utility": "rate", "relay.cost": 0.001, "users.ben.weight": 2}),
    "negotiated": ("fading", {"relay.negotiate": True}),
    "relays": ("relays", {"fading.model": "rayleigh", "buy_from": "strongest"}),
}


def weakest(trials):
    return trials.rates.min(axis=1)


def rates_in(path):
    """Trials × users, by the two varied values and the scheme."""
    found = defaultdict(lambda: defaultdict(dict))
    with path.open() as file:
        for line in csv.DictReader(file):
            point = float(line["value"]), line["vary.relay.price"], line["scheme"]
            found[point][line["round"]][line["name"]] = float(line["rate"])
    return {point: np.array([list(users.values()) for users in trials.values()]) for point, trials in found.items()}


def assert_mean(row, name, samples):
    assert row[name] == pytest.approx(samples.mean(), abs=1e-12)
    assert row[f"{name}_se"] == pytest.approx(samples.std(ddof=1) / np.sqrt(len(samples)), abs=1e-12)


@pytest.mark.parametrize("market", MARKETS)
@pytest.mark.parametrize("paired_by", [None, "relay.price"])
def test_every_measure_and_difference_follows_from_the_raw_trials(market, paired_by, tmp_path, monkeypatch):
    monkeypatch.setattr(sweep, "CHUNK", 9)
    monkeypatch.setattr(sweep, "NEGOTIATED_TRIALS", 2)
    grid = {"relay.power_db": [15, 20], "relay.price": ["clearing", "0.02"]}
    options = {"schemes": "ksbs,even", "trials": 5, "outage": 1.8, "measure": weakest, "raw": tmp_path / "raw.csv"}
    results = run_study(load_scenario(*MARKETS[market]), grid, paired=True, paired_by=paired_by, **options)
    rates = rates_in(tmp_path / "raw.csv")
    assert [(*row["vary"].values(), row["scheme"]) for row in results] == list(rates)
    for row, (power, price, scheme) in zip(results, rates, strict=True):
        own, base = (
            rates[power, price, scheme],
            rates[(power, "clearing", scheme) if paired_by else (power, price, "ksbs")],
        )
        assert own.shape == (5, 3)
        for name, measure in {
            "sum_rate": lambda each: each.sum(axis=1),
            "jain": lambda each: each.mean(axis=1) ** 2 / (each**2).mean(axis=1),
            "outage": lambda each: (each < 1.8).mean(axis=1),
            "weakest": lambda each: each.min(axis=1),
        }.items():
            assert_mean(row, name, measure(own))
            assert_mean(row, f"{name}_diff", measure(own) - measure(base))


def test_a_point_of_a_grid_is_the_study_of_that_point():
    grid = run_study(
        "fading", {"users": np.array([2, 4]), "relay.price": ["0.5x", lambda a, b, budget: 0.1]}, trials=20
    )
    alone = run_study("fading", "users", [4], price=0.1, trials=20)
    assert repr(grid[-1]["vary"]) == repr({"users": 4, "relay.price": "test_grids.py:<lambda>"})
    assert [row | {"vary": grid[-1]["vary"]} for row in alone] == grid[-3:]


@pytest.mark.slow
@pytest.mark.parametrize("count", [{"trials": 40}, {"episodes": 5}])
def test_workers_give_the_same_numbers_and_lines(count, tmp_path, monkeypatch):
    monkeypatch.setattr("relaymarket.study.run.WORTH_WORKERS", 0)
    monkeypatch.setattr(sweep, "CHUNK", 30)
    monkeypatch.setattr(sweep, "EPISODES_CHUNK", 60)
    grid, options = {"users": [2, 3], "utility": ["snr", "rate"]}, {"paired_by": "utility", "measure": weakest, **count}
    one, two = (run_study("fading", grid, jobs=jobs, raw=tmp_path / f"{jobs}.csv", **options) for jobs in (1, 2))
    assert one == two
    assert (tmp_path / "1.csv").read_text() == (tmp_path / "2.csv").read_text()


def test_raw_trials_keep_memory_flat(tmp_path, monkeypatch):
    monkeypatch.setattr(sweep, "CHUNK", 300)

    def peak(trials):
        tracemalloc.start()
        run_study("fading", "users", [3], schemes="ksbs", trials=trials, raw=tmp_path / "raw.csv")
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    assert peak(200) * 1.3 > peak(2000)


def test_raw_lines_keep_names_as_text_and_spare_other_files(tmp_path):
    options = {"trials": 2, "schemes": "ksbs", "overrides": {"users.ada.name": '=a,"b'}}
    run_study("fading", "users", [1], raw=tmp_path / "raw.csv", **options)
    assert [line["name"] for line in csv.DictReader((tmp_path / "raw.csv").read_text().splitlines())] == ["'=a,\"b"] * 2
    (tmp_path / "users.csv").write_text("name,a,b\n")
    with pytest.raises(BadInput, match="left as it is"):
        run_study("fading", "users", [1], raw=tmp_path / "users.csv", **options)


@pytest.mark.slow
def test_solve_and_study_agree_when_a_user_passes(cli, tmp_path):
    (tmp_path / "mine.py").write_text("def passes(channel, last): return None")
    flags = "static", "--scheme=ksbs", "--set=users.near.strategy=mine.py:passes", "--json"
    [solved] = rows(cli("solve", *flags).stdout)
    [studied] = rows(cli("study", *flags, "--vary=relay.power_db=15", "--trials=2").stdout)
    assert solved["sum_rate"] == pytest.approx(studied["sum_rate"]) == pytest.approx(0.3097, abs=1e-4)
    assert solved["rate_spread"] == pytest.approx(studied["rate_spread"])


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("relay.x=1", {"relay.position": [1, 0]}),
        ("relay.position.z=2", {"relay.position": [0, 0, 2]}),
        ("relay.position=[1,0.5]", {"relay.position": [1, 0.5]}),
        ("users.near.y=4", {"users.near.position": [-5, 4]}),
        ("users.near.destination.x=7", {"users.near.destination": [7, -3]}),
    ],
)
def test_a_point_or_one_coordinate_can_be_set(typed, meant):
    assert solve_scenario(load_scenario("static", dict([read_set(typed)]))) == solve_scenario(
        load_scenario("static", meant)
    )


def test_a_value_or_a_name_may_hold_an_equals_sign():
    assert read_set("users.a=b.a={north = 1.5, south = 2}") == ("users.a=b.a", {"north": 1.5, "south": 2})
    assert read_set('relay.command=["run", "--x=1"]') == ("relay.command", ["run", "--x=1"])


@pytest.mark.long
def test_the_command_prints_a_grid_and_draws_it_for_a_column(cli, tmp_path):
    study = (
        "study",
        "fading",
        "--vary=relay.power_db=10,20",
        "--vary=relay.price=optimal,0.5x",
        "--trials=50",
        "--paired",
    )
    results = rows(cli(*study, "--json", "--plot", "p.svg", "--show", "sum_rate").stdout)
    assert results[3]["vary"] == {"relay.power_db": 10, "relay.price": "0.5x"}
    drawn = (tmp_path / "p.svg").read_text()
    assert all(text in drawn for text in ('width="252pt"', "Relay power (dB)", "Δ Sum-rate", "KSBS, price: 0.5x"))
    assert "relay.power_db" not in drawn
    assert cli(*study, "--csv").stdout.startswith("value,vary.relay.power_db,vary.relay.price,scheme,price,")
    assert "sum rate diff" in cli(*study).stdout


@pytest.mark.slow
def test_a_map_has_its_best_place_lightest(tmp_path):
    grid = {"relay.x": np.arange(-12.5, 3, 2), "relay.y": np.arange(-6.5, 7, 2)}
    results = run_study("static", grid, schemes="ksbs", trials=1, plot=tmp_path / "map.png", show="revenue")
    assert max(results, key=lambda row: row["revenue"])["vary"]["relay.y"] < 0
    picture = imread(tmp_path / "map.png")[:, :750]  # This leaves out the colour bar.
    is_yellow = (picture[..., 0] > 0.95) & (picture[..., 2] < 0.2)
    assert np.argwhere(is_yellow)[:, 0].min() > 0.4 * len(picture)


def test_a_map_leaves_out_the_place_of_a_node(tmp_path, caplog):
    grid = {"relay.x": [-10, -9], "relay.y": [0, 1]}
    results = run_study("static", grid, schemes="ksbs", trials=1, plot=tmp_path / "map.svg", show="k", map=True)
    assert [tuple(row["vary"].values()) for row in results] == [(-10, 1), (-9, 0), (-9, 1)]
    assert "relay.x = -10, relay.y = 0 is left out" in caplog.text
    with pytest.raises(BadInput, match="first value is left out"):
        run_study("static", grid, trials=1, paired_by="relay.x")


def test_rounding_is_no_difference():
    _, nash = run_study("fading", "users", [3], schemes="ksbs,nash", price="0.5x", paired=True)
    assert nash["sold_diff"] == nash["sold_diff_se"] == 0
    assert nash["sum_rate_diff"] == pytest.approx(0.0105, abs=0.001) and nash["sum_rate_diff_se"] < 0.0004


def test_the_distribution_of_rates_is_that_of_the_trials(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr("relaymarket.results.pages.figures.save", lambda figure, path, dpi: drawn.append(figure))
    options = {"schemes": "ksbs", "trials": 2000, "outage": 1, "plot": tmp_path / "p.png", "show": ["rates"]}
    [row] = run_study("fading", "users", [3], **options)
    assert "rates" not in row
    assert np.interp(1, *drawn[0].axes[0].lines[0].get_data()) == pytest.approx(row["outage"], abs=0.002)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"show": "k"}, "Add --plot"),
        ({"show": "outage", "plot": "p.png"}, "no measure 'outage'"),
        ({"map": True, "plot": "p.png"}, "needs two --vary"),
        ({"paired_by": "rounds"}, "not varied"),
        ({"paired_by": "users"}, "share no trials"),
        ({"outage": -1}, "outage"),
        ({"episodes": 3}, "place of --trials"),
        ({"measure": {"price": weakest}}, "is taken"),
        ({"measure": lambda trials: trials.rates}, r"line \d+: <lambda> returned shape \(2, 3\)"),
        ({"measure": lambda trials: trials.k * np.nan}, "returned nan"),
        ({"raw": "nowhere/raw.csv"}, "folder that exists"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(BadInput, match=message):
        run_study("fading", "users", [3], trials=2, **options)
