"""What a report says, without a browser."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from protocol.errors import BadInput
from relay_node.ledger.reader import LedgerReader
from relaymarket.report import round_figures, run_figures
from relaymarket.report.audit_summary import SHOWN_PER_RULE, run_audit
from relaymarket.report.detail import MOST_CURVES, RoundChooser, detail_of
from relaymarket.report.history import MOST_BINS, History
from relaymarket.report.page import write_report
from relaymarket.report.units import Units, units_of
from relaymarket.runs.folder import RunFolder

TWINS = {"ada": (4, 1), "ben": (4, 1)}


def read(run, with_findings=()):
    chooser = RoundChooser(set(with_findings))
    with LedgerReader(run / "ledger.sqlite") as ledger:
        return History(ledger, [], chooser), chooser


def edit(run, statement):
    with closing(sqlite3.connect(run / "ledger.sqlite")) as db, db:
        assert db.execute(statement).rowcount


def points(axes, label):
    (line,) = (line for line in axes.lines if line.get_label().startswith(label))
    return line.get_xydata()


def test_the_curves_are_those_of_a_market_solved_on_paper(make_run):
    """At the price 1/4 each twin wants 4, is capped at the budget 2 and gets 1. Demand 8(1/√λ − 1) is 2 at 0.64."""
    record = read(make_run([TWINS], price="0.25", budget=2.0))[1].record
    relay, users = round_figures.market_figure(record, Units(), []).axes
    prices, revenues = relay.lines[0].get_xydata().T
    assert revenues == pytest.approx(np.clip(8 * (np.sqrt(prices) - prices), 0, 2 * prices))
    assert points(relay, "Chosen price")[0, 0] == 0.25
    assert points(relay, "Clearing price")[0, 0] == pytest.approx(0.64)
    assert points(relay, "Earned")[0] == pytest.approx([0.25, 0.5])
    assert points(relay, "Peak")[0] == pytest.approx([0.64, 1.28])
    assert points(users, "Grant") == pytest.approx(np.array([[0.5, 0.66]] * 2))

    for d, level, label in (3.0, 3, "Utility"), (0.0, 0, "Utility"), (None, 0, "Gain over"), (1e9, 0, "Gain over"):
        (user,) = round_figures.utility_figure(record.users[0], d, record, Units()).axes
        powers, utilities = user.lines[0].get_xydata().T
        assert utilities == pytest.approx(level + powers / (1 + powers / 4) - powers / 4)
        assert points(user, "Ideal")[0] == pytest.approx([2, level + 5 / 6])
        assert points(user, "Grant")[0] == pytest.approx([1, level + 0.55])
        assert user.get_ylabel().startswith(label)


def test_a_user_is_absent_whether_or_not_it_was_asked(make_run):
    books = [{"ada": (4, 1), "mute": None}, {"ada": None, "ben": (4, 1, "silent")}, {"ben": (4, 1, "rejected")}, {}]
    history, _ = read(make_run(books, price="0.25"))
    keys = "name", "accepted", "rejected", "silent", "absent", "grant", "payment"
    assert [tuple(row[key] for key in keys) for row in history.totals] == [
        ("ada", 1, 0, 0, 3, 4, 1),
        ("ben", 0, 1, 1, 2, 0, 0),
        ("mute", 0, 0, 0, 4, 0, 0),
    ]
    assert history.states(["ben"])["absent"].tolist() == [1, 0, 0, 1]


def test_bins_keep_the_extremes_and_a_single_rejection(make_run):
    books = [{"ada": (4, 1, "rejected") if number == 617 else (4, 1 + number)} for number in range(1, 1003)]
    history, chooser = read(make_run(books))
    assert (history.width, history.bins, history.edges[-1]) == (5, 201, 1002.5) and history.bins <= MOST_BINS
    low, mean, high = history.range_of("price")  # a lone buyer is charged b/4
    assert (low[123], mean[123], high[123]) == pytest.approx((1 / 4, (617 + 1 + 619 + 620 + 621) / 20, 621 / 4))
    assert mean[-1] == pytest.approx(1002.5 / 4)
    assert points(run_figures.verdict_figure(history).axes[0], "Rejected (1)").tolist() == [[618, 0]]
    assert chooser.record.round == 617


def test_among_many_users_the_troubled_are_shown(make_run):
    book = {f"u{number:03}": (4, 1 + number) for number in range(300)}
    history, chooser = read(make_run([book | {"u150": (4, 0.01, "rejected"), "u151": None}], price="0.25"))
    shown = [entry.name for entry, _ in detail_of(chooser.record, {}).shown]
    assert len(set(shown)) == MOST_CURVES and (shown[0], shown[1], shown[-1]) == ("u150", "u000", "u299")
    axes = run_figures.verdict_figure(history).axes[0]
    names = [label.get_text() for label in axes.get_yticklabels()]
    assert names[int(points(axes, "Rejected")[0, 1])] == "u150" and names[int(points(axes, "Absent")[0, 1])] == "u151"
    assert names[-1] == "280 others"
    grants = [entry.grant for entry in chooser.record.users if entry.name != "u150"]
    axes = run_figures.timeline_figure(history, 1, Units()).axes[3]
    assert (points(axes, "Mean")[0, 1], points(axes, "Largest")[0, 1]) == pytest.approx((10 / 298, max(grants)))


LONE, CROWD = {"ada": (4, 1)}, dict.fromkeys("abcd", (4, 1))


@pytest.mark.parametrize(
    ("books", "with_findings", "number", "why"),
    [
        ([{}, {"ada": (0, 0)}, {}], [], 2, "nobody buys"),
        ([LONE, TWINS, TWINS, LONE], [], 2, "more buyers"),
        ([TWINS, {**TWINS, "cleo": (4, 1)}, CROWD, CROWD], [], 3, "lowest k"),
        ([CROWD, {"ada": (4, 1, "rejected")}, {"ada": (4, 1, "rejected")}], [], 2, "rejected"),
        ([{"ada": (4, 1, "rejected")}, LONE, LONE], [2, 3], 2, "audit"),
    ],
)
def test_the_most_telling_round_is_chosen(make_run, books, with_findings, number, why):
    _, chooser = read(make_run(books, price="0.25"), with_findings)
    assert chooser.record.round == number and why in chooser.why


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("books", "terms"),
    [
        ([{}, {}], {}),
        ([{"ada": (4, 1), "deaf": (0, 0)}], {"price": "7"}),
        ([{"ada": (4, 1), "ben": (1e8, 1e8)}], {"price": "0"}),
        ([{"ada": (4, 1)}], {"price": "1e-320"}),
        ([{"ada": (1e-30, 1e30), "ben": (1e30, 1e-30)}, {}, {"ada": (1e-30, 1e-30)}], {"budget": 1e30}),
        ([{"ada": (1e30, 1e30)}, {"ada": (1e-8, 1e-8)}], {"price": "1e30x", "budget": 1e-30}),
    ],
    ids=["empty books", "nobody buys", "price 0", "least price", "sixty decades", "greatest price"],
)
def test_odd_markets_are_drawn_without_a_warning(make_run, books, terms):
    report = write_report(make_run(books, **terms))
    assert report.summary.passed and report.history.rounds == len(books)
    assert report.path.read_text().count("<img") == 2 + len(report.detail.record.users) + any(books)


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
    report = write_report(run)
    assert np.isnan(report.history.range_of("k").mean).tolist() == [False, False, True, False, False]
    assert report.detail.record.round == 1 and report.summary.broken.keys() == {"ledger-edited", "round-removed"}


def test_findings_are_counted_but_only_a_few_kept(make_run):
    edit(run := make_run([LONE] * 30), "UPDATE rounds SET seconds = 9")
    summary = run_audit(RunFolder(run), None)
    assert (summary.broken, len(summary.shown)) == ({"ledger-edited": 30}, SHOWN_PER_RULE)


def test_an_audit_that_cannot_finish_has_failed(make_run):
    (run := make_run([])).joinpath("keys").mkdir()
    page = write_report(run).path.read_text()
    assert "The audit FAILED: it could not finish." in page and "the public key of the relay is missing" in page


@pytest.mark.parametrize(
    ("scenario", "power"), [(b"noise_dbm = -90", "mW"), (b"rounds = 1", "× noise power"), (b"\xff[", "relay's unit")]
)
def test_units_come_from_the_scenario(tmp_path, scenario, power):
    (tmp_path / "scenario.toml").write_bytes(scenario)
    assert units_of(RunFolder(tmp_path)).power == power


def test_bad_input_is_refused_and_costs_nothing(make_run, tmp_path):
    run = make_run([LONE])
    ledger = (run / "ledger.sqlite").read_bytes()
    for flags, words in [
        ({"round": 2}, "there is no round 2: .* ends at round 1"),
        ({"out": run / "ledger.sqlite"}, "is not a page, and is left as it is"),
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
