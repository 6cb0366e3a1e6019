"""Several runs on one page."""

import re
import sqlite3
from contextlib import closing

import pytest
from programs import rows

from protocol.errors import BadInput
from relaymarket.results.report.comparison import write_comparison

LONE = [{"ada": (4, 1)}] * 2


def cells(page, heading):
    row = re.search(rf"<tr><th>(?:<\w+>)*{re.escape(heading)}(.*?)</tr>", page, re.DOTALL)[1]
    return [re.sub("<.*?>", "", cell).strip() for cell in row.split("<td>")[1:]]


def test_a_series_is_set_side_by_side_from_its_folder(make_run, cli, tmp_path):
    """At the price 1/4 a lone user wants 4. It gains p/(1 + p/4) from the power p, and pays p/4."""
    for budget in 10, 1, 2:
        run = make_run(LONE, f"series/power-{budget}", price="0.25", budget=float(budget))
        (run / "scenario.toml").write_text(f"rounds = 2\n[relay]\npower = {budget}\n")
    printed = rows(cli("report", "series", "--json").stdout)
    assert [(row["run"], row["passed"]) for row in printed] == [(f"power-{budget}", True) for budget in (1, 2, 10)]
    page = (tmp_path / printed[0]["report"]).read_text()
    assert cells(page, "relay.power") == ["1", "2", "10"] and page.count('"x-title">relay.power<') == 6
    assert cells(page, "Revenue") == ["0.25", "0.5", "1"]
    assert cells(page, "Users&#39; surplus") == ["0.55", "0.8333", "1"]


def test_multiples_of_the_optimal_price_are_plotted_against_and_a_default_is_named(make_run, tmp_path):
    runs = [make_run(LONE, price, price=price) for price in ("0.3x", "0.6x", "optimal")]
    for run, line in zip(runs, ('price = "0.3x"', 'price = "0.6x"', 'scheme = "ksbs"'), strict=True):
        (run / "scenario.toml").write_text(f"[relay]\n{line}\n")
    write_comparison(runs, tmp_path / "all.html")
    page = (tmp_path / "all.html").read_text()
    assert cells(page, "relay.price") == ["0.3x", "0.6x", "optimal"]
    assert page.count('"x-title">relay.price (× the optimal)<') == 6


def test_a_pass_without_keys_or_receipts_says_so(make_run, cli):
    run = make_run(LONE)
    for said in cli("report", run).stdout, cli("audit", run).stdout.splitlines()[-1], (run / "report.html").read_text():
        assert re.search(r"passed, but could not check .*\(no keys\), or .*\(no receipts\)", said)


def test_runs_with_more_and_more_users_are_plotted_against_their_number(make_run, tmp_path):
    runs = [make_run(LONE, f"users-{count}") for count in (1, 2, 3)]
    for count, run in enumerate(runs, 1):
        (run / "scenario.toml").write_text("".join(f'[[users]]\nname = "u.{n}"\na = 4\n' for n in range(count)))
    write_comparison(runs, tmp_path / "all.html")
    page = (tmp_path / "all.html").read_text()
    assert cells(page, "users") == ["1", "2", "3"] and page.count('"x-title">users<') == 6


@pytest.mark.filterwarnings("error")
def test_runs_of_one_name_are_told_apart_and_a_failed_one_is_named(make_run, tmp_path):
    runs = [make_run(LONE, "a/run"), make_run([{"<ben>": (4, 1)}], "b/run"), make_run([], "empty")]
    with closing(sqlite3.connect(runs[1] / "ledger.sqlite")) as db, db:
        db.execute("UPDATE rounds SET seconds = 9")
    assert list(write_comparison(runs, tmp_path / "all.html")) == ["a/run", "b/run", "empty"]
    page = (tmp_path / "all.html").read_text()
    assert "The audit FAILED for 1 run" in page and cells(page, "Audit") == ["passed", "FAILED", "passed"]
    assert cells(page, "Revenue") == ["1", "1", "–"] and "<ben>" not in page


def test_bad_comparisons_are_refused(make_run, cli, tmp_path):
    first, second = make_run(LONE, "first"), make_run(LONE, "second")
    for runs, words in ([first, first], "named twice"), ([first, tmp_path / "none"], "holds no run"):
        with pytest.raises(BadInput, match=words):
            write_comparison(runs, tmp_path / "both.html")
    assert "one run" in cli("report", first, second, "--round", 1, status=2).stderr
    assert not list(tmp_path.glob("*.html"))
