"""Reports as Chromium shows them."""

import pytest
from browser import texts_in
from programs import ROOT, rows

from relaymarket.report.page import write_report
from relaymarket.scenario import load

pytestmark = [pytest.mark.needs("chromium"), pytest.mark.slow]


def cells(page, section):
    return [row.locator("td").all_inner_texts() for row in page.locator(f"{section} tbody tr").all()]


def texts(page, section):
    return [texts_in(image.get_attribute("src")) for image in page.locator(f"{section} img").all()]


def test_a_demo_is_shown_as_it_ran(cli, tmp_path, open_page):
    scenario = ROOT / "examples/stale-price.toml"
    ran = rows(cli("demo", scenario, "--processes", 1, "--deadline", 60, "--out", "run", "--json").stdout)
    printed = cli("report", "run", "--round", 3, "--keys", "run/keys").stdout.splitlines()
    assert printed == ["The audit passed.", "run/report.html"]
    page = open_page(tmp_path / printed[-1])

    assert "6 rounds and 36 receipts" in page.inner_text("#audit") and "keys in run/keys" in page.inner_text("#audit")
    assert "shown because you asked for it" in page.inner_text("#round")
    assert "held from an earlier round" in page.inner_text("#round")
    market, *utilities = texts(page, "#round")
    assert {f"Chosen price {ran[2]['price']:.4g}", f"Clearing price {ran[2]['clearing_price']:.4g}"} <= set(market)
    assert len(utilities) == 3 and all({"Utility (SNR)", "Power (× noise power)"} <= set(u) for u in utilities)
    direct = list(load(scenario).channels())[2].d
    captions = page.locator("#utilities figcaption").all_inner_texts()
    for place, (caption, row) in enumerate(zip(captions, cells(page, "#totals"), strict=True)):
        user, paid = ran[2]["users"][place], sum(round["users"][place]["payment"] for round in ran)
        assert caption.startswith(f"{user['name']}: ideal {user['ideal']:.4g}, grant {user['grant']:.4g}")
        assert f"d = {direct[place]:.4g}" in caption
        assert row[:5] == [user["name"], "6", "0", "0", "0"] and float(row[6]) == pytest.approx(paid, rel=1e-5)


def test_a_cheat_is_the_first_thing_on_the_page(cli, tmp_path, open_page):
    cli("demo", "--cheat", "overcharge", "--processes", 1, "--deadline", 60, "--out", "run", status=1)
    page = open_page(write_report(tmp_path / "run").path, width=360)
    banner = page.locator("h1 + #result.alarm")
    assert "The audit FAILED: payment" in banner.inner_text() and "Users rejected" in banner.inner_text()
    assert [row[:3] for row in cells(page, "#verdicts")] == [row[:3] for row in cells(page, "#audit")] != []


def test_names_stay_text_and_figures_legible_in_a_narrow_window(make_run, open_page):
    short = ["<b>x</b>", "$x$", "_under", "用户 مستخدم"]
    names = [*short, '"><img src=x onerror=alert(1)>', "W" * 128]
    run = make_run([dict.fromkeys(names, (4, 1)), dict.fromkeys(names, (4, 1, "rejected"))], price="0.25")
    page = open_page(write_report(run).path, width=360)
    assert [row[0] for row in cells(page, "#totals")] == sorted(names)
    assert page.locator("#utilities b").all_inner_texts() == sorted(names)
    assert {row[3] for row in cells(page, "#verdicts")} == {"<i>too dear</i>"}
    for section in "#round", "#course", "#verdicts":
        assert set(short) <= set(texts(page, section)[0])
    assert page.evaluate("Math.min(...[...document.images].map(image => image.width / image.naturalWidth))") > 0.75


def test_a_large_run_stays_small_and_says_what_it_leaves_out(make_run, open_page):
    crowd = {f"u{number}": (4, 1 + number) for number in range(1000)}
    books = [crowd, *[{"u0": (4, 1)}] * 600, {"u0": (4, 1, "silent")}]
    report = write_report(make_run(books, price="0.25"))
    page = open_page(report.path)
    assert report.path.stat().st_size < 1_500_000
    assert page.locator("#totals tbody tr").count() == 1000
    assert "18 of the round's 1,000 users" in page.inner_text("#round")
    assert all("bins of 3" in page.inner_text(section) for section in ("#course", "#verdicts"))
    assert {"Silent (1)", f"Absent ({999 * 601:,})", "980 others"} <= set(texts(page, "#verdicts")[0])
