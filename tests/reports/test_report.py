"""What a report says, without a browser."""

import json
import re
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from math import log2

import numpy as np
import pytest
from finished_runs import finished

from protocol.errors import BadInput
from relaymarket.results.folder import RunFolder
from relaymarket.results.report import round_charts, run_charts
from relaymarket.results.report.axis import fitted_axis, linear_axis
from relaymarket.results.report.chart import Chart
from relaymarket.results.report.detail import MOST_CURVES, users_with_curves
from relaymarket.results.report.history import MOST_BINS
from relaymarket.results.report.page import write_report
from relaymarket.results.report.reading import SHOWN_PER_RULE, Reading
from relaymarket.results.report.stored_scenario import Units, stored_settings, units_of
from relaymarket.results.report.totals import KnownChannel

TWINS = {"ada": (4, 1), "ben": (4, 1)}
LONE, CROWD = {"ada": (4, 1)}, dict.fromkeys("abcd", (4, 1))


def read(run):
    return Reading(RunFolder(run))


def edit(run, statement):
    with closing(sqlite3.connect(run / "ledger.sqlite")) as db, db:
        assert db.execute(statement).rowcount


def layer(chart, label):
    (found,) = (layer for layer in chart.layers if layer.label.startswith(label))
    return found


def points(chart, label):
    return np.column_stack([layer(chart, label).x, layer(chart, label).y])


def test_the_curves_are_those_of_a_market_solved_on_paper(make_run):
    """At the price 1/4 each twin wants 4, is capped at the budget 2 and gets 1. Demand 8(1/√λ − 1) is 2 at 0.64."""
    record = read(make_run([TWINS], price="0.25", budget=2.0)).detail.record
    relay, users = round_charts.revenue_chart(record, Units()), round_charts.bargain_chart(record, [])
    prices, revenues = relay.layers[0].x, relay.layers[0].y
    assert revenues == pytest.approx(np.clip(8 * (np.sqrt(prices) - prices), 0, 2 * prices))
    assert points(relay, "Chosen price")[0, 0] == 0.25
    assert points(relay, "Clearing price")[0, 0] == pytest.approx(0.64)
    assert points(relay, "Earned")[0] == pytest.approx([0.25, 0.5])
    assert points(relay, "Peak")[0] == pytest.approx([0.64, 1.28])
    assert points(users, "Accepted grant") == pytest.approx(np.array([[0.5, 0.66]] * 2))

    for d, level, label in (3.0, 3, "Utility"), (0.0, 0, "Utility"), (None, 0, "Gain over"), (1e9, 0, "Gain over"):
        user = round_charts.utility_chart(record.users[0], KnownChannel(4, 1, d), 0.25, 2.0, Units())
        powers, utilities = user.layers[0].x, user.layers[0].y
        assert utilities == pytest.approx(level + powers / (1 + powers / 4) - powers / 4)
        assert points(user, "Ideal")[0] == pytest.approx([2, level + 5 / 6])
        assert points(user, "Accepted grant")[0] == pytest.approx([1, level + 0.55])
        assert user.y.title.startswith(label)


def test_a_chart_puts_each_point_where_its_axes_say():
    chart = Chart("", linear_axis("", 0, 10), fitted_axis("", [0, 1e-3, 1e3]))
    ticks = {label: float(100 - chart.y.percent(value).round(2)) for value, label in chart.y.ticks}
    assert ticks["0"] == 100 and ticks["0.001"] - ticks["0.1"] == pytest.approx(ticks["10"] - ticks["1,000"], abs=0.02)
    chart.line([0, 2.5, 5, 10], [0, 0.1, np.nan, 1e3], "")
    assert chart.path(chart.layers[0]) == f"M0,100 25,{ticks['0.1']:g}M100,{ticks['1,000']:g}"


def test_each_verdict_has_a_mark_of_its_own(make_run):
    book = {"ada": (4, 1), "ben": (4, 2, "rejected"), "cleo": (4, 3, "silent")}
    record = read(make_run([book], price="0.25")).detail.record
    bargain = round_charts.bargain_chart(record, [])
    shapes = [layer(bargain, label).shape for label in ("Accepted", "Rejected", "Unanswered")]
    own = [round_charts.utility_chart(e, KnownChannel(e.a, e.b, 0), 0.25, 10, Units()) for e in record.users]
    assert len(set(shapes)) == 3 and [chart.layers[2].shape for chart in own] == shapes


def test_a_user_is_absent_whether_or_not_it_was_asked(make_run):
    books = [{"ada": (4, 1), "mute": None}, {"ada": None, "ben": (4, 1, "silent")}, {"ben": (4, 1, "rejected")}, {}]
    run = read(make_run(books, price="0.25"))
    keys = "name", "accepted", "rejected", "silent", "absent", "power", "payment", "surplus", "rate"
    assert [tuple(getattr(user, key) for key in keys) for user in run.users] == [
        ("ada", 1, 0, 0, 3, 4, 1, 1, log2(3)),
        ("ben", 0, 1, 1, 2, 0, 0, 0, 0),
        ("mute", 0, 0, 0, 4, 0, 0, 0, 0),
    ]
    assert run.history.shares(["ben"])["absent"].tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize("with_ledger", [True, False])
def test_totals_are_what_the_users_themselves_worked_out(tmp_path, with_ledger):
    settled = {}
    folder = finished(tmp_path, names=["ada-10", "ada-2", "Ben"], seen=settled)
    if not with_ledger:
        folder.ledger.unlink()
    users = write_report(folder.path).run.users
    assert [user.name for user in users] == ["ada-2", "ada-10", "Ben"]
    for user in users:
        assert user.rate == pytest.approx(sum(final.rate for final in settled[user.name])) and not user.without_d
        assert user.surplus == pytest.approx(sum(final.utility - final.d for final in settled[user.name]))


def test_bins_keep_the_extremes_and_a_single_rejection(make_run):
    books = [{"ada": (4, 1, "rejected") if number == 617 else (4, 1 + number)} for number in range(1, 1003)]
    history = (run := read(make_run(books))).history
    assert (history.width, history.bins, history.edges[-1]) == (5, 201, 1002.5) and history.bins <= MOST_BINS
    low, mean, high = history.range_of("price")  # a lone buyer is charged b/4
    assert (low[123], mean[123], high[123]) == pytest.approx((1 / 4, (617 + 1 + 619 + 620 + 621) / 20, 621 / 4))
    assert mean[-1] == pytest.approx(1002.5 / 4)
    assert points(run_charts.verdict_chart(run), "Rejected (1)").tolist() == [[618, 0]]
    assert run.detail.number == 617


def test_among_many_users_the_troubled_are_shown(make_run):
    book = {f"u{number:03}": (4, 1 + number) for number in range(300)}
    run = read(make_run([book | {"u150": (4, 0.01, "rejected"), "u151": None}], price="0.25"))
    shown = [entry.name for entry in users_with_curves(run.detail.record.users)]
    assert len(set(shown)) == MOST_CURVES and (shown[0], shown[1], shown[-1]) == ("u150", "u000", "u299")
    verdicts = run_charts.verdict_chart(run)
    assert [label for _, label in verdicts.y.ticks] == ["u150", "u151", "298 others"]
    assert points(verdicts, "Rejected")[0, 1] == 0 and np.nanmean(points(verdicts, "Absent")[:, 1]) == pytest.approx(1)
    grants = [entry.grant for entry in run.detail.record.users if entry.name != "u150"]
    single = run_charts.time_charts(run)[-1]
    assert (points(single, "Mean")[0, 1], points(single, "Largest")[0, 1]) == pytest.approx((10 / 298, max(grants)))


@pytest.mark.parametrize(
    ("books", "edited", "number", "why"),
    [
        ([{}, {"ada": (0, 0)}, {}], False, 2, "nobody buys"),
        ([LONE, TWINS, TWINS, LONE], False, 2, "more buyers"),
        ([TWINS, {**TWINS, "cleo": (4, 1)}, CROWD, CROWD], False, 3, "lowest k"),
        ([CROWD, {"ada": (4, 1, "rejected")}, {"ada": (4, 1, "rejected")}], False, 2, "rejected"),
        ([{"ada": (4, 1, "rejected")}, LONE, LONE], True, 2, "audit"),
    ],
)
def test_the_most_telling_round_is_chosen(make_run, books, edited, number, why):
    path = make_run(books, price="0.25")
    if edited:
        edit(path, "UPDATE rounds SET seconds = 9 WHERE round > 1")
    run = read(path)
    assert run.detail.number == number and why in run.why


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("books", "terms"),
    [
        ([{}, {}], {}),
        ([{"ada": (4, 1), "deaf": (0, 0)}], {"price": "7"}),
        ([{"ada": (4, 1), "ben": (1e8, 1e8)}] * 2, {"price": "0"}),
        ([{"ada": (4, 1)}] * 2, {"price": "1e-320"}),
        ([{"ada": (1e-30, 1e30), "ben": (1e30, 1e-30)}, {}, {"ada": (1e-30, 1e-30)}], {"budget": 1e30}),
        ([{"ada": (1e30, 1e30)}, {"ada": (1e-8, 1e-8)}], {"price": "1e30x", "budget": 1e-30}),
    ],
    ids=["empty books", "nobody buys", "price 0", "least price", "sixty decades", "greatest price"],
)
def test_odd_markets_are_drawn_without_a_warning(make_run, books, terms):
    path, run = write_report(make_run(books, **terms))
    assert run.summary.passed and run.history.rounds == len(books)
    over_time = 4 + any(books) if len(books) > 1 else 0
    assert path.read_text().count("<figure") == 2 + len(run.detail.record.users) + over_time
    assert not re.search(r"\b(nan|inf)\b", path.read_text())


def test_a_single_round_has_no_course(make_run):
    page = write_report(make_run([{"ada": (4, 1), "ben": (4, 1, "rejected")}])).path.read_text()
    assert "over time" not in page.lower() and "1 accepted, 1 rejected" in page


def test_changes_of_the_terms_are_listed_and_marked(make_run):
    path, run = write_report(make_run([TWINS] * 9, changes={4: {"power": 20}, 5: {}, 7: {"price": "0.5x"}}))
    assert run.summary.passed and "Where the terms changed" in path.read_text()
    assert [(first, *terms) for first, terms in run.terms.periods] == [
        (1, "10", "optimal", "ksbs"),
        (4, "20", "optimal", "ksbs"),
        (7, "20", "0.5x", "ksbs"),
    ]
    assert all(chart.flags == [(3.5, "1"), (6.5, "2")] for chart in run_charts.time_charts(run))


def test_a_ledger_of_any_name_stands_for_its_folder(make_run):
    run = make_run([LONE])
    assert write_report(run / "ledger.sqlite").path == run / "report.html"
    shutil.move(run / "ledger.sqlite", run / "monday.db")
    assert write_report(run / "monday.db").run.history.rounds == 1


def test_a_run_without_a_radio_needs_no_matplotlib(make_run):
    """Importing it would take longer than many an audit."""
    command = [sys.executable, "-X", "importtime", "-m", "relaymarket", "report", make_run([LONE] * 2)]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "jinja2" in imported and "matplotlib" not in imported


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE rounds SET price = 'free'",
        "UPDATE rounds SET price = 1e999",
        "UPDATE rounds SET budget = 0",
        "UPDATE rounds SET k = 2",
        "UPDATE entries SET a = -1",
        'UPDATE entries SET "grant" = -1e999',
        "UPDATE entries SET verdict = 'maybe'",
    ],
)
def test_a_round_that_cannot_be_drawn_is_left_out_and_owned_up_to(make_run, change):
    edit(run := make_run([TWINS]), change)
    page = write_report(run).path.read_text()
    assert "The audit FAILED: ledger-edited" in page and "leave out 1 round that cannot be read" in page
    with pytest.raises(BadInput, match=r"round 1 in .* is missing or garbled"):
        write_report(run, round=1)


@pytest.mark.filterwarnings("error")
def test_gaps_and_a_garbled_price_are_drawn_around(make_run):
    run = make_run([LONE] * 5)
    edit(run, "UPDATE rounds SET announcement = x'c1' WHERE round = 1")
    edit(run, "DELETE FROM rounds WHERE round = 3")
    report = write_report(run).run
    assert np.isnan(report.history.range_of("k").mean).tolist() == [False, False, True, False, False]
    assert report.detail.number == 1 and report.summary.broken.keys() == {"ledger-edited", "round-removed"}


def test_findings_are_counted_but_only_a_few_kept(make_run):
    edit(run := make_run([LONE] * 30), "UPDATE rounds SET seconds = 9")
    summary = read(run).summary
    assert (summary.broken, len(summary.shown)) == ({"ledger-edited": 30}, SHOWN_PER_RULE)


def test_an_audit_that_cannot_finish_has_failed(make_run):
    (run := make_run([LONE])).joinpath("keys").mkdir()
    path, reading = write_report(run)
    assert "The audit FAILED: it could not finish" in path.read_text() and reading.history.rounds == 1
    assert "the public key of the relay is missing" in path.read_text()


@pytest.mark.parametrize(
    ("scenario", "power"), [(b"noise_dbm = -90", "mW"), (b"rounds = 1", "× noise power"), (b"\xff[", "relay's unit")]
)
def test_units_come_from_the_scenario(tmp_path, scenario, power):
    (tmp_path / "scenario.toml").write_bytes(scenario)
    assert units_of(stored_settings(RunFolder(tmp_path))).power == power


def test_bad_input_is_refused_and_costs_nothing(make_run, tmp_path):
    run = make_run([LONE])
    ledger = (run / "ledger.sqlite").read_bytes()
    for flags, words in [
        ({"round": 2}, "there is no round 2: .* ends at round 1"),
        ({"out": run / "ledger.sqlite"}, "is not a page from relaymarket, and is left as it is"),
        ({"out": run}, "is a folder"),
        ({"keys": tmp_path / "nowhere"}, "nowhere"),
    ]:
        with pytest.raises(BadInput, match=words):
            write_report(run, **flags)
    assert (run / "ledger.sqlite").read_bytes() == ledger and not (run / "report.html").exists()


def test_a_folder_without_a_run_is_an_error(cli):
    assert "holds no run" in cli("report", ".", status=2).stderr


def test_a_run_without_rounds_as_json(cli, make_run, tmp_path):
    row = json.loads(cli("report", make_run([]), "--out", "new/page.html", "--json").stdout)
    counts = dict.fromkeys(["findings", "rounds", "users", "accepted", "rejected", "silent", "absent"], 0)
    assert row == {"report": "new/page.html", "passed": True, "round": None, **counts}
    assert "holds no settled round" in (tmp_path / "new/page.html").read_text()
