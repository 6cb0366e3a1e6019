"""Audits and reports of markets beyond the paper's: other schemes, own rules, open books, liars and radios."""

import json
import re
import shutil

import pytest
from finished_runs import broken, edit, finished
from market_in_memory import Market
from programs import ROOT, rows

from relaymarket.demo.cheats import CHEATS
from relaymarket.demo.messages import Cheat
from relaymarket.results.audit.run import Audit
from relaymarket.results.folder import RunFolder
from relaymarket.results.report.page import write_report
from relaymarket.rules.rule import RuleError

NAMES = "ada", "ben", "cleo"
LEARNING, PROPORTIONAL, SHADE = (
    f"relaymarket.examples.rules:{name}" for name in ("LearningPrice", "proportional", "shade")
)
MARKETS = [
    {"scheme": "nash"},
    {"scheme": "even", "reprice_every": 2},
    {"scheme": "vcg", "price": "optimal", "reprice_every": 2},
    {"scheme": "vcg", "price": "0.3"},
    {"scheme": "vcg", "price": LEARNING},
    {"scheme": "ksbs", "price": LEARNING, "reprice_every": 2},
    {"scheme": PROPORTIONAL, "price": "0.5x"},
    {"scheme": PROPORTIONAL, "price": LEARNING, "open_book": True},
]


def given(terms):
    return {"scheme": terms["scheme"], "price": terms.get("price", "0.5x")}


def audited(folder, **rules):
    audit = Audit(folder, **rules)
    assert list(audit.findings()) == []
    return audit


@pytest.mark.parametrize("terms", MARKETS, ids=str)
def test_an_honest_relay_passes_with_or_without_its_rules_and_its_ledger(tmp_path, terms):
    folder = finished(tmp_path, names=NAMES, **terms)
    run = write_report(folder.path).run
    assert run.summary.passed and terms["scheme"].rpartition(":")[2] in run.terms.summary("scheme")
    for _ in "with the ledger", "without it":
        assert not audited(folder, **given(terms)).rules.left_unchecked
        assert audited(folder).rules.left_unchecked == ("rules:" in str(terms))
        folder.ledger.unlink(missing_ok=True)


@pytest.mark.parametrize("terms", MARKETS, ids=str)
@pytest.mark.parametrize("cheat", ["short-grant", "overcharge", "withhold-power", "wrong-price"])
def test_each_cheat_on_the_arithmetic_is_found_in_each_market(tmp_path, cheat, terms):
    folder = finished(tmp_path, rounds=2, names=NAMES, seller=CHEATS[Cheat(cheat)], **terms)
    shutil.rmtree(folder.receipts)
    assert 1 in {number for number, _, _ in broken(folder, **given(terms))}


@pytest.fixture
def rules(tmp_path):
    """A file of rules that leaves a trace when it is loaded."""
    (path := tmp_path / "mine.py").write_text(
        "import pathlib\n"
        "pathlib.Path(__file__).with_name('loaded').touch()\n"
        "def half(a, b, budget, price): return [budget / 2 / len(a)] * len(a), [1e3] * len(a)\n"
        "def other(a, b, budget, price): return [budget / 3 / len(a)] * len(a)\n"
        "def failing(a, b, budget, price): return 1 / 0\n"
    )
    return path


@pytest.mark.long
def test_a_rule_runs_only_when_the_auditor_names_it(tmp_path, rules, cli):
    folder = finished(tmp_path / "run", scheme=f"{rules}:half")
    (tmp_path / "loaded").unlink()
    shutil.copy(rules, folder.path)
    folder.scenario.write_text(f'[relay]\nscheme = "{rules}:half"\n')
    said = cli("audit", ".", cwd=folder.path).stdout
    assert "mine.py:half could not be checked in rounds 1 to 5" in said and "--scheme" in said
    cli("report", "run")
    cli("ledger", "run")
    assert not list(tmp_path.rglob("loaded"))

    # Every user rejected the scheme's payments as too dear, which is no fault of the relay's.
    assert "were checked against" in cli("audit", "run", "--scheme", "mine.py:half").stdout
    assert (1, "ada", "allocation") in broken(folder, scheme=f"{rules}:other")
    with pytest.raises(RuleError, match=r"mine\.py, line 5: failing raised ZeroDivisionError"):
        write_report(folder.path, scheme=f"{rules}:failing")


@pytest.mark.parametrize(
    "expected", [{"scheme": "nash"}, {"scheme": PROPORTIONAL}, {"price": "0.6x"}, {"price": LEARNING}]
)
def test_other_terms_than_the_auditor_expects_are_one_finding(tmp_path, expected):
    assert broken(finished(tmp_path), **expected) == {(1, None, "terms")}


def test_a_learning_rule_starts_again_with_the_relay_and_is_not_judged_after_a_gap(tmp_path):
    with Market(tmp_path, NAMES, price=LEARNING) as market:
        market.run(4)
        market.kill_relay()
        market.start_relay()
        market.run(4)
    shutil.rmtree(market.folder.receipts)
    assert not audited(market.folder, price=LEARNING).rules.left_unchecked
    edit(market.folder, *(f"DELETE FROM {table} WHERE round = 2" for table in ("rounds", "entries")))
    audit = Audit(market.folder, price=LEARNING)
    assert [finding.rule for finding in audit.findings()] == ["round-removed"]
    assert any("could not be checked in rounds 3 to 4" in note for note in audit.notes)


def test_an_open_books_ledger_shows_a_split_view_without_receipts(tmp_path):
    folder = finished(tmp_path, names=NAMES, open_book=True, seller=CHEATS[Cheat.SPLIT_VIEW])
    shutil.rmtree(folder.receipts)
    assert (2, "split-view") in {(number, rule) for number, _, rule in broken(folder)}


def test_a_liars_totals_come_from_its_true_channel(tmp_path):
    settled = {}
    path, run = write_report(finished(tmp_path, names=NAMES, strategies={"ben": SHADE}, seen=settled).path)
    assert [user.misreported for user in run.users] == [0, 5, 0] and run.summary.passed
    assert run.users[1].surplus == pytest.approx(sum(final.utility - final.d for final in settled["ben"])) != 0
    assert path.read_text().count("It reported a =") == 1


def test_charges_without_proof_are_named(tmp_path):
    def as_released(name, message):
        return {**message, "extensions": []} if (name, message["type"]) == ("ben", "welcome") else message

    audit = audited(finished(tmp_path, meddle=as_released))
    assert audit.as_row()["unproven"] == {"ben": [(1, 5)]}
    assert any("5 of 10 charges" in note and "ben (rounds 1 to 5)" in note for note in audit.notes)
    stored = audited(RunFolder(ROOT / "tests/product/stored-v1/signed"))
    assert stored.unproven.as_row() == {"ada": [(1, 2)], "ben": [(1, 2)]}


@pytest.mark.parametrize(
    "secret", ["x''", "zeroblob(16)", "(SELECT secret FROM entries WHERE round = 1 AND name = 'ben')"]
)
def test_a_charge_needs_its_own_secret(tmp_path, secret):
    folder = finished(tmp_path)
    shutil.rmtree(folder.receipts)
    assert audited(folder).unproven.total() == 0
    edit(folder, f"UPDATE entries SET secret = {secret} WHERE round = 2 AND name = 'ben'")
    assert broken(folder) == {(2, "ben", "false-verdict")}


def test_what_was_not_carried_or_came_short_is_reported(tmp_path):
    folder = finished(tmp_path, price="1e-3")
    whole = write_report(folder.path).run.users[0].surplus
    edit(folder, "UPDATE entries SET carried = (round != 2 OR name != 'ada')")
    assert audited(folder).as_row()["not_carried"] == {"ada": [(2, 2)]}

    header, *lines = rows(folder.receipts_of("ben").read_text())
    for line in lines[1::2]:
        verdict = "short" if line["round"] == 4 else "met"
        line["delivery"] = {"delivery": verdict, "promised_snr": 10, "delivered_snr": 1, "ber": 0.25}
    folder.receipts_of("ben").write_text("".join(json.dumps(line) + "\n" for line in [header, *lines]))
    assert broken(folder) == {(4, "ben", "short-delivery")}
    path, run = write_report(folder.path)
    assert run.warnings == ["The relay charged for 1 grant that it did not carry."] and run.users[0].surplus < whole
    table = path.read_text().partition('id="deliveries"')[2].partition("<tbody>")[2].partition("</tbody>")[0]
    assert re.sub("<.*?>", " ", table).split() == ["ben", "10.00", "0.00", "0.25", "4", "1", "0", "0"]


def test_a_run_may_go_on_from_the_auditors_own_rule_to_a_built_in_one(tmp_path):
    with Market(tmp_path, NAMES, scheme=PROPORTIONAL, price="0.5x") as market:
        market.run(2)
        market.kill_relay()
        market.settings["scheme"] = "even"
        market.start_relay()
        for name in NAMES:
            market.join(name)
        assert len(market.run(2)[-1].users) == len(NAMES)
    assert "rounds 1" in " ".join(audited(market.folder, scheme=PROPORTIONAL).notes)
    assert broken(market.folder, scheme="even") == {(1, None, "terms")}


STATE_IN_ODD_PLACES = """
class InTheClass:
    seen = []
    def __call__(self, a, b, budget):
        self.seen.append(1)
        return 0.1 + len(self.seen) / 100

class Counter:
    calls = 0
    def __call__(self, a, b, budget):
        self.calls += 1
        return 0.1 + self.calls / 100

an_object = Counter()

def _make(counter):
    return lambda a, b, budget: counter(a, b, budget)

closure = _make(Counter())
"""


@pytest.mark.long
@pytest.mark.parametrize("name", ["InTheClass", "an_object", "closure"])
def test_a_restart_is_followed_wherever_a_rule_keeps_its_state(nodes, cli, tmp_path, name):
    (tmp_path / "mine.py").write_text(STATE_IN_ODD_PLACES)
    price = "--price", f"mine.py:{name}"
    for last in 2, 4:
        relay = nodes.relay(*price, "--ledger", "ledger.sqlite", "--rounds", last, "--deadline", 60)
        assert (nodes.user(relay.address, "ada").status(), relay.status()) == (0, 0)
    assert rows(cli("audit", ".", *price, "--json").stdout)[-1].items() >= {"passed": True, "rounds": 4}.items()
