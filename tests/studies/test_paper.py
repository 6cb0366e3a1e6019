"""`relaymarket paper`: Table I, the verdicts, the extra studies, and the page."""

import csv
import subprocess

import numpy as np
import pytest
from browser import texts_in
from programs import RELAYMARKET, rows

from relay_game import solve
from relaymarket.paper import imperfect_knowledge, misreporting, stale_price
from relaymarket.paper import static_network as network
from relaymarket.paper.static_claims import price_claims
from relaymarket.paper.verdicts import beside, rises
from relaymarket.scenario import Channels, example, load
from relaymarket.study.lying import best_lies

# As the paper lays it out: even, then KSBS, at each of the five prices.
TABLE_1 = """
0.0498 0.0499 0.0356 0.0356 0.0356 0.0356 0.0356 0.0356 0.0356 0.0356
0.1017 0.0994 0.1017 0.0991 0.0823 0.0823 0.0627 0.0627 0.0627 0.0627
0.2127 0.2169 0.2127 0.2643 0.2127 0.2727 0.1992 0.1992 0.1777 0.1777
0.7658 0.7701 0.8325 0.8652 0.8325 0.8694 0.8211 0.8211 0.7995 0.7995
0.3641 0.3662 0.3500 0.3989 0.3306 0.3907 0.2975 0.2975 0.2760 0.2760
"""
FIGURES = {
    *("relay-power", "sum-rate-and-fairness", "variance-of-f", "number-of-users"),
    *("static-map", "static-price", "static-power", "stale-price", "misreporting", "rival-markets", "pilots"),
    "utilities",
}


@pytest.mark.parametrize(("scheme", "first"), [("even", 0), ("ksbs", 1)])
def test_table_1_to_four_digits(scheme, first):
    printed = np.array(TABLE_1.split(), float).reshape(5, 10)[:, first::2].T.tolist()
    prices = network.B.max() * np.array([0, 0.2, 0.4, 0.7, 0.8])
    assert network.table(scheme, 33, prices).round(4).tolist() == printed == network.PRINTED[scheme].tolist()


def test_the_printed_optimum_is_not_the_true_one():
    assert network.table_lines(network.INFERRED_OPTIMUM).round(4).tolist() == network.PRINTED["sum-rate"].tolist()
    optimum = network.play("sum-rate", 33)
    assert optimum.grants.round(2).tolist() == [0, 6.93, 26.07]
    assert round(optimum.sum_rate, 4) == 0.4002


def test_the_static_example_is_the_papers_network():
    np.testing.assert_allclose(next(load(example("static")).channels()), [network.A, network.B, network.D])


def test_the_static_networks_values():
    claims = {claim.name: claim for claim in price_claims()}
    assert claims["even-best-price"].finding == ("0.00435", "differs")
    assert claims["even-gap-at-best"].finding == ("25.0%", "differs")
    assert claims["table"].finding == ("Up to 1.8% off", "close")
    assert claims["share-sold"].finding == ("100.0%", "differs")
    assert claims["share-sold"].inferred == ("91.3%", "holds")
    assert claims["table"].inferred.verdict == claims["even-least-gap"].finding.verdict == "holds"
    assert round(network.gap("ksbs", 10**2.5), 2) == 0.18


def test_the_rules_of_a_verdict():
    assert [beside("0.0027", value, "").verdict for value in (0.00274, 0.0026, 0.0025)] == ["holds", "close", "differs"]
    assert [beside("23%", value, "").verdict for value in (0.226, 0.24, 0.25)] == ["holds", "close", "differs"]
    assert rises([1, 0.99, 2], 0.01)
    assert not rises([1, 0.9, 2], 0.01)
    assert not rises([1, 1.01, 1.02], 0.01)
    assert not rises([1, 1, 1])


def test_a_stale_price_costs_the_relay_more_as_the_channels_decorrelate():
    results = [row for row in stale_price.simulate(1500, seed=1) if row["users"] == 3]
    fresh, *_, unrelated = results
    assert fresh["revenue_change"] == fresh["surplus_change"] == fresh["bargaining"] == 0
    assert rises([-row["revenue_change"] for row in results], [row["revenue_change_se"] for row in results])

    a, b, _ = load(example("fading")).draw(np.random.default_rng(0), 50_000)
    best = solve(a, b, 100)
    at_anothers_price = solve(a, b, 100, np.roll(best.price, 1)).revenue.mean() / best.revenue.mean() - 1
    assert unrelated["revenue_change"] == pytest.approx(at_anothers_price, abs=4 * unrelated["revenue_change_se"])


def test_a_lone_users_best_lie_is_found():
    """Its price is a quarter of the b that it reports, so it can buy its true ideal at a hundredth of the price."""
    lone = Channels(*np.array([[[4.0]], [[1.0]], [[0.0]]]))
    [honest], [gain], [(_, on_b)] = best_lies(lone, 0, 1e6, "optimal", search=misreporting.SEARCH)
    assert on_b == pytest.approx(1 / 100)
    assert gain / honest == pytest.approx((1 - 0.05) ** 2 / (1 - 0.5) ** 2 - 1, rel=1e-4)


def test_lying_pays_less_as_the_market_grows(monkeypatch):
    monkeypatch.setattr(misreporting, "USERS", (3, 10, 30))
    for row, independent in zip(misreporting.simulate(120, seed=0), (0.3, 0.002, 0.0002), strict=True):
        assert independent / 3 < row["median"] < independent * 3  # medians of 120 draws from a spread of decades


def test_few_pilots_cost_the_users_of_weak_links():
    """The independent figures split the relay's budget among three sets of pilots, which changes them a little."""
    static = {row["pilots"]: row for row in imperfect_knowledge.simulate(10_000, seed=2) if row["network"] == "static"}
    for pilots, surplus, worse_off in (64, 0.90, 0.22), (256, 0.987, 0.09), (1024, 0.998, 0.015):
        assert static[pilots]["surplus"] == pytest.approx(surplus, abs=0.03)
        assert static[pilots]["worse_off"] == pytest.approx(worse_off, abs=0.015)
    assert rises([row["surplus"] for row in static.values()], [row["surplus_se"] for row in static.values()])


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    out = tmp_path_factory.mktemp("paper")
    (out / "index.html").write_text("An earlier run. Made by relaymarket 0.1.0.")
    command = [*RELAYMARKET, "paper", "--out", out, "--trials", "4000", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Warning" not in done.stderr
    return out, rows(done.stdout)


@pytest.mark.slow
def test_what_reproduces_under_fading_and_what_does_not(paper):
    assert {claim["claim"]: claim["verdict"] for claim in paper[1][:9]} == {
        **dict.fromkeys(["supply", "demand", "users", "even-gap", "beats-even", "fair-as-even"], "holds"),
        **dict.fromkeys(["ksbs-gap", "five-db", "fairer-than-optimum"], "differs"),
    }


@pytest.mark.slow
def test_every_figure_comes_with_its_data(paper):
    out, claims = paper
    for name in FIGURES:
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    tables = {path.stem: list(csv.DictReader(path.read_text("utf-8").splitlines())) for path in out.glob("*.csv")}
    assert set(tables) == FIGURES | {"claims", "table-1"}
    assert [row["computed"] for row in tables["claims"]] == [claim["computed"] for claim in claims]
    (at_15_db,) = (row for row in tables["static-power"] if (row["value"], row["scheme"]) == ("15.0", "ksbs"))
    assert float(at_15_db["price"]) == pytest.approx(0.00259748, rel=1e-5)


@pytest.mark.long
@pytest.mark.needs("chromium")
def test_the_page_in_chromium(paper, open_page):
    out, claims = paper
    phone = open_page(out / "index.html", width=400)
    assert min(phone.eval_on_selector_all("img", "images => images.map(it => it.width / it.naturalWidth)")) > 0.8
    page = open_page(out / "index.html")
    for claim in claims:
        said, computed, verdict, *_ = page.locator(f"#{claim['claim']} td").all_inner_texts()
        assert (said, computed, verdict[2:].lower()) == (claim["paper"], claim["computed"], claim["verdict"])
    assert f"{sum(claim['verdict'] == 'differs' for claim in claims)} differ" in page.inner_text("#summary")
    assert page.locator("#table-1 tbody tr").count() == 33
    images = page.eval_on_selector_all("img", "images => images.map(image => image.src)")
    assert len(images) == len(FIGURES)
    numbers = [caption.partition(" of the paper")[0] for caption in page.locator("figcaption").all_inner_texts()[:7]]
    assert numbers == [f"Fig. {number}" for number in range(3, 10)]
    assert page.locator("#rivals tr", has_text="VCG").locator("td:last-child").all_inner_texts() == ["none"] * 4
    assert {"Relay power (dB)", "Sum-rate (bit/s/Hz)", "Even split"} <= set(texts_in(images[1]))
    for link in page.eval_on_selector_all("a", "links => links.map(link => link.getAttribute('href'))"):
        assert page.locator(link).count() == 1 if link.startswith("#") else (out / link).is_file()


def test_anothers_page_is_not_overwritten(cli, tmp_path):
    (tmp_path / "index.html").write_text("my site")
    assert "left as it is" in cli("paper", "--out", ".", status=2).stderr
    assert "is a file" in cli("paper", "--out", "index.html", status=2).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["my site"]
