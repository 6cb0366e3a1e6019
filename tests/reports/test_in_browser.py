"""Reports as Chromium shows them."""

import re

import pytest
from browser import texts_in
from programs import ROOT, rows

from relaymarket import solve_scenario
from relaymarket.results.report.comparison import write_comparison
from relaymarket.results.report.page import write_report
from relaymarket.scenario import load

pytestmark = [pytest.mark.needs("chromium"), pytest.mark.slow]

# Each chart's labels that leave the window or lie on one another.
ILLEGIBLE = """[...document.querySelectorAll(".chart")].flatMap(chart => {
    const labels = [...chart.querySelectorAll("h4, .x-title, .y-title, .plot span, li")];
    const box = label => label.getBoundingClientRect();
    const overlap = (a, b) =>
        a.left < b.right - 1 && b.left < a.right - 1 && a.top < b.bottom - 2 && b.top < a.bottom - 2;
    return labels
        .filter(label => box(label).left < 0 || box(label).right > innerWidth
            || labels.some(other => other !== label && overlap(box(label), box(other))))
        .map(label => label.innerText);
})"""


def cells(page, section):
    return [row.locator("td").all_inner_texts() for row in page.locator(f"{section} tbody tr").all()]


def texts(page, section):
    """The pieces of text in each chart."""
    charts = page.locator(f"{section} .chart").all()
    return [chart.locator("h4, .x-title, .y-title, span, li").all_inner_texts() for chart in charts]


def test_a_demo_is_shown_as_it_ran(cli, tmp_path, open_page):
    scenario = ROOT / "examples/stale-price.toml"
    ran = rows(cli("demo", scenario, "--processes", 1, "--deadline", 60, "--out", "run", "--json").stdout)
    printed = cli("report", "run", "--round", 3, "--keys", "run/keys").stdout.splitlines()
    assert printed == ["The audit passed.", "run/report.html"]
    page = open_page(tmp_path / printed[-1])

    assert "6 rounds and 36 receipts" in page.inner_text("#audit") and "keys in run/keys" in page.inner_text("#audit")
    assert "shown because you asked for it" in page.inner_text("#round")
    assert "held from an earlier round" in page.inner_text("#round")
    market, _, *utilities = texts(page, "#round")
    assert {f"Chosen price {ran[2]['price']:.4g}", f"Clearing price {ran[2]['clearing_price']:.4g}"} <= set(market)
    assert len(utilities) == 3 and all({"Utility (SNR)", "Power (× noise power)"} <= set(u) for u in utilities)
    direct = list(load(scenario).channels())[2].d
    captions = page.locator("#utilities figcaption").all_inner_texts()
    for place, (caption, row) in enumerate(zip(captions, cells(page, "#totals"), strict=True)):
        user, paid = ran[2]["users"][place], sum(round["users"][place]["payment"] for round in ran)
        assert caption.startswith(f"Ideal {user['ideal']:.4g}, grant {user['grant']:.4g}")
        assert f"d = {direct[place]:.4g}" in caption
        assert [row[0], *row[5:]] == [user["name"], "6", "0", "0", "0"] and float(row[2]) == pytest.approx(
            paid, rel=1e-5
        )


@pytest.mark.long
def test_a_cheat_is_the_first_thing_on_the_page(cli, tmp_path, open_page):
    cli("demo", "--cheat", "overcharge", "--processes", 1, "--deadline", 60, "--out", "run", status=1)
    page = open_page(write_report(tmp_path / "run").path, width=360)
    banner = page.locator("h1 + #result.alarm")
    assert "The audit FAILED: payment" in banner.inner_text() and "Users rejected" in banner.inner_text()
    assert re.search(r"The relay billed “\w+” wrongly. It owed [\d.]+ for its power, and was", banner.inner_text())
    assert all(box["x"] + box["width"] < 360 for box in (it.bounding_box() for it in page.locator(".reason").all()))
    assert [row[:3] for row in cells(page, "#verdicts")] == [row[:3] for row in cells(page, "#audit")] != []


@pytest.mark.long
def test_names_stay_text_and_figures_legible_in_a_narrow_window(make_run, open_page):
    short = ["<b>x</b>", "$x$", "_under", "用户 مستخدم"]
    names = [*short, '"><img src=x onerror=alert(1)>', "W" * 128]
    run = make_run([dict.fromkeys(names, (4, 1)), dict.fromkeys(names, (4, 1, "rejected"))], price="0.25")
    page = open_page(write_report(run).path, width=360)
    assert [row[0] for row in cells(page, "#totals")] == sorted(names, key=str.casefold)
    assert page.locator("#utilities h4").all_inner_texts() == sorted(names, key=str.casefold)
    assert {row[3] for row in cells(page, "#verdicts")} == {"<i>too dear</i>"}
    for section in "#round", "#course", "#verdicts":
        assert set(short) <= {text for chart in texts(page, section) for text in chart}
    assert page.evaluate(ILLEGIBLE) == []


@pytest.mark.long
def test_a_large_run_stays_small_and_says_what_it_leaves_out(make_run, open_page):
    crowd = {f"u{number}": (4, 1 + number) for number in range(1000)}
    books = [crowd, *[{"u0": (4, 1)}] * 600, {"u0": (4, 1, "silent")}]
    report = write_report(make_run(books, price="0.25"))
    page = open_page(report.path)
    assert report.path.stat().st_size < 1_500_000
    assert page.locator("#totals tbody tr").count() == 1000
    assert "12 of the round's 1,000 users" in page.inner_text("#round")
    assert all("bins of 3" in page.inner_text(section) for section in ("#course", "#verdicts"))
    assert {"Silent (1)", f"Absent ({999 * 601:,})", "971 others"} <= set(texts(page, "#verdicts")[0])


@pytest.mark.parametrize("users", [30, *(pytest.param(count, marks=pytest.mark.long) for count in (1, 3, 300))])
def test_every_chart_is_legible_on_a_phone_and_on_a_desk(make_run, open_page, tmp_path, users):
    def book(round):
        said = ["accepted"] * 5 + ["silent", "rejected"]
        return {f"user-{n}": (1 + n % 5, (1 + (n + round) % 11) / 999, said[(n + round) % 7]) for n in range(users)}

    books = [book(round) for round in range(8)]
    runs = [make_run(books, "cheap", price="0.5x", changes={3: {"power": 12345.0}}), make_run(books, "dear")]
    write_comparison(runs, tmp_path / "both.html")
    for path in write_report(runs[0]).path, tmp_path / "both.html":
        for width in 360, 1200:
            assert open_page(path, width=width).evaluate(ILLEGIBLE) == []


def test_a_comparison_tells_long_names_apart_and_says_what_it_hides(make_run, open_page, tmp_path):
    book = {f"user-{number}": (4, 1) for number in range(30)}
    runs = [make_run([book] * 2, f"{start}-of-the-long-series-{end}-again") for start in ("one", "two") for end in "ab"]
    write_comparison(runs, tmp_path / "all.html")
    page = open_page(tmp_path / "all.html", width=360)
    assert len(set(page.locator("#means .chart").first.locator(".y-tick").all_inner_texts())) == 4
    assert page.evaluate("[...document.querySelectorAll('.legend bdi')].every(it => it.scrollWidth <= it.clientWidth)")
    assert "30 rows, and scrolls" in page.inner_text("#totals")
    assert "could not check who signed" in page.inner_text("#result.doubt")
    assert page.evaluate(ILLEGIBLE) == []


@pytest.mark.long
def test_with_a_radio_surplus_is_called_promised_and_the_symbols_share_a_scale(cli, tmp_path, open_page):
    flags = "--radio", "numpy", "--rounds", 8, "--processes", 1, "--deadline", 60
    cli("demo", "strong-links", "--cheat", "short-transmit", *flags, "--out", "run", status=1)
    page = open_page(write_report(tmp_path / "run").path, width=360)
    assert "less than it paid for. It paid for an SNR of" in page.inner_text("#result")
    assert "promised surplus" in page.inner_text("#overview") and "Promised rate" in page.inner_text("#totals")
    _, direct, combined = map(texts_in, page.eval_on_selector_all("img", "images => images.map(it => it.src)"))
    assert direct[:-1] == combined[:-1]  # All but their titles.


def test_a_negotiated_round_is_drawn_by_step(cli, tmp_path, open_page):
    [ran] = rows(cli("demo", "negotiation", "--rounds", 1, "--deadline", 60, "--out", "run", "--json").stdout)
    page = open_page(write_report(tmp_path / "run").path, width=360)
    assert f"negotiated in {len(ran['steps'])} steps" in page.inner_text("#round")
    assert [chart[0] for chart in texts(page, "#steps")] == ["Price by step", "k by step", "Demand by step"]
    assert page.evaluate(ILLEGIBLE) == []
    # Each user's receipts hold the channel and the utility that the relay never learnt.
    rates = [float(row[4]) for row in cells(page, "#totals")]
    assert rates == pytest.approx([user["rate"] for user in solve_scenario("negotiation")[:3]], rel=1e-3)
