import shutil

import pytest
from finished_runs import broken
from market_in_memory import Market
from programs import rows

from relay_node.seller import Seller
from relaymarket.demo.cheats import CHEATS
from relaymarket.demo.messages import Cheat
from relaymarket.results.audit.run import Audit

# The audit's rule for each cheat, and the rule by which its victim sees it, if any.
RULES = {
    "short-grant": ("surplus", "surplus"),
    "overcharge": ("payment", "payment"),
    "alter-report": ("altered-report", "commitment"),
    "withhold-power": ("withheld-power", None),
    "wrong-price": ("price-policy", None),
    "phantom-user": ("phantom-user", None),
    "split-view": ("split-view", None),
    "false-verdict": ("false-verdict", "commitment"),
}
TERMS = [{"price": price} for price in ("optimal", "clearing", "0.5x", "1.2x", 0.05, 0)] + [{"reprice_every": 3}]


def play(path, seller, terms, names=("ada", "ben", "cleo")):
    with Market(path, names, keyed=True, seller=seller, rounds=4, **terms) as market:
        market.run_until(lambda: all(process.user.done for process in market.users.values()))
    return market, list(Audit(market.folder).findings())


@pytest.mark.parametrize("terms", TERMS, ids=str)
def test_an_honest_relay_passes(tmp_path, terms):
    market, findings = play(tmp_path, Seller, terms)
    assert findings == []
    assert [final.verdict for final in market.seen["ada"]] == ["accepted"] * 4


@pytest.mark.long
@pytest.mark.parametrize("terms", TERMS, ids=str)
@pytest.mark.parametrize("cheat", RULES)
def test_each_cheat_falls_to_its_own_rule_and_gets_past_users_where_it_can(tmp_path, cheat, terms):
    audit_rule, user_rule = RULES[cheat]
    if cheat == "wrong-price" and not isinstance(terms.get("price", ""), str):
        user_rule = "price-policy"  # a fixed price leaves no room
    market, findings = play(tmp_path, CHEATS[Cheat(cheat)], terms)
    assert (1, audit_rule) in {(finding.round, finding.rule) for finding in findings}
    assert {final.rule for seen in market.seen.values() for final in seen} - {""} == {user_rule} - {None}
    assert user_rule or not any(process.user.account.disputes for process in market.users.values())


@pytest.mark.parametrize("cheat", RULES)
def test_cheats_on_a_lone_user(tmp_path, cheat):
    _, findings = play(tmp_path, CHEATS[Cheat(cheat)], {"price": "0.5x"}, ["phantom"])
    assert RULES[cheat][0] in {finding.rule for finding in findings}


def test_a_false_verdict_shows_in_the_ledger_alone(tmp_path):
    market, _ = play(tmp_path, CHEATS[Cheat.FALSE_VERDICT], {})
    shutil.rmtree(market.folder.receipts)
    rejected = {(final.round, name) for name, seen in market.seen.items() for final in seen if final.rule}
    assert len(rejected) == 4 and broken(market.folder) == {(*place, "false-verdict") for place in rejected}


@pytest.mark.parametrize("cheat", sorted(RULES.keys() - {"phantom-user"}))
def test_all_users_receipts_show_a_cheat_without_the_ledger(tmp_path, cheat):
    market, _ = play(tmp_path, CHEATS[Cheat(cheat)], {"price": "0.5x"})
    market.folder.ledger.unlink()
    audit_rule, user_rule = RULES[cheat]
    assert {audit_rule, user_rule} & {rule for _, _, rule in broken(market.folder)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "cheat",
    [
        pytest.param(cheat, marks=[] if cheat in ("false-verdict", "split-view") else pytest.mark.long)
        for cheat in RULES
    ],
)
def test_from_the_command_line(cli, cheat):
    audit_rule, user_rule = RULES[cheat]
    cli("demo", "--cheat", cheat, "--out", "run", "--processes", 1, "--deadline", 60, status=1 if user_rule else 0)
    *findings, summary = rows(cli("audit", "run", "--json", status=1).stdout)
    user = {"withhold-power": None, "wrong-price": None, "phantom-user": "phantom"}.get(cheat, "near")
    assert (1, user, audit_rule) in [(finding["round"], finding["user"], finding["rule"]) for finding in findings]
    assert not summary["passed"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("flags", "said"),
    [(["short-grant", "--price", 100], "Nobody bought"), (["phantom-user", "--insecure"], "not even an audit")],
)
def test_the_demo_promises_no_catch_that_the_audit_cannot_make(cli, flags, said):
    assert said in cli("demo", "--out", "run", "--processes", 1, "--deadline", 60, "--cheat", *flags).stderr
    cli("audit", "run/ledger.sqlite")


OPEN_BOOK_RULES = {
    "short-grant": {"allocation"},
    "overcharge": {"allocation"},
    "alter-report": {"commitment", "phantom-user"},
    "withhold-power": {"clearing-price", "allocation"},
    "wrong-price": {"price-policy", "clearing-price"},
    "phantom-user": {"phantom-user"},
    "split-view": {"phantom-user"},
}


@pytest.mark.parametrize(
    "terms", [*TERMS[:3], {"price": 0.05}, {"scheme": "nash", "price": "0.5x"}, {"scheme": "vcg"}], ids=str
)
@pytest.mark.parametrize("cheat", OPEN_BOOK_RULES)
def test_with_an_open_book_a_user_rejects_every_cheat_in_its_first_round(tmp_path, cheat, terms):
    with Market(
        tmp_path, ["ada", "ben", "cleo"], keyed=True, seller=CHEATS[Cheat(cheat)], open_book=True, **terms
    ) as market:
        [record] = market.run(1)
    rules = {user.rule for user in record.users if user.verdict == "rejected"}
    assert rules
    assert rules <= OPEN_BOOK_RULES[cheat]


def test_without_keys_a_split_view_shows_in_the_next_round(tmp_path):
    with Market(tmp_path, ["ada", "ben", "cleo"], seller=CHEATS[Cheat.SPLIT_VIEW], open_book=True) as market:
        rounds = market.run(2)
    assert [{user.rule for user in record.users} for record in rounds] == [{""}, {"split-view"}]
