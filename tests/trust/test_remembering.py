"""A rule that says `remembers = True` carries on after a restart as if there had been none, and passes the audit."""

import re
import sqlite3
from contextlib import closing

import pytest
from programs import rows

pytestmark = pytest.mark.slow

RULES = """
class Price:
    remembers = {price}
    calls = 0

    def __call__(self, a, b, budget):
        self.calls += 1
        return 0.01 * self.calls

class Scheme:
    remembers = {scheme}
    calls = 0

    def __call__(self, a, b, budget, price):
        self.calls += 1
        return [0.1 * self.calls] * len(a)
"""
FLAGS = "--price", "rules.py:Price", "--scheme", "rules.py:Scheme"


@pytest.mark.long
@pytest.mark.parametrize(
    ("price", "scheme", "prices", "grants"),
    [
        (True, True, [1, 1, 2, 2, 3, 3], [1, 2, 3, 4, 5, 6]),
        (True, False, [1, 1, 2, 2, 3, 3], [1, 2, 3, 1, 2, 3]),
        (False, True, [1, 1, 2, 2, 1, 1], [1, 2, 3, 4, 5, 6]),
    ],
)
def test_only_a_rule_that_remembers_carries_on_and_the_audit_agrees(
    nodes, cli, tmp_path, price, scheme, prices, grants
):
    (tmp_path / "rules.py").write_text(RULES.format(price=price, scheme=scheme))
    for last in 3, 6:
        relay = nodes.relay(*FLAGS, "--reprice-every", 2, "--ledger", "ledger", "--rounds", last, "--deadline", 30)
        user = nodes.user(relay.address, "ada", "--scheme", "any")
        assert (relay.status(), user.status()) == (0, 0)
    settled = rows(cli("ledger", "ledger", "--json").stdout)
    assert [100 * row["price"] for row in settled] == pytest.approx(prices)
    assert [10 * row["users"][0]["grant"] for row in settled] == pytest.approx(grants)
    said = cli("audit", "ledger", *FLAGS).stdout
    assert len(re.findall("were checked against .* in rounds 1 to 6", said)) == 2


SHOWN_THE_BOOK = """
class Price:
    remembers = True
    price = 0.0

    def __call__(self, a, b, budget, market):
        self.price += 0.001 * market.round + (0.01 * market.last.grants[0] if market.last else 0)
        return self.price

class Scheme:
    remembers = True
    grant = 0.0

    def __call__(self, a, b, budget, price, market):
        self.grant += 0.01 * market.round + (market.last.price if market.last else 0)
        return [self.grant] * len(a)

def counting(a, b, budget):
    counting.calls += 1
    return 0.01 * counting.calls

counting.remembers, counting.calls = True, 0
"""


def run_with_restarts(nodes, tmp_path, flags):
    (tmp_path / "rules.py").write_text(SHOWN_THE_BOOK)
    for last in 3, 5, 6:
        relay = nodes.relay(*flags, "--ledger", "ledger", "--rounds", last, "--deadline", 30)
        user = nodes.user(relay.address, "ada", "--scheme", "any")
        assert (relay.status(), user.status()) == (0, 0)


def test_a_rule_is_shown_again_the_rounds_that_it_was_shown(nodes, cli, tmp_path):
    run_with_restarts(nodes, tmp_path, FLAGS)
    price = grant = 0
    for row in rows(cli("ledger", "ledger", "--json").stdout):
        has_last = row["round"] not in (1, 4, 6)  # A relay that has just started has no last outcome.
        price, grant = (
            price + 0.001 * row["round"] + has_last * 0.01 * grant,
            grant + 0.01 * row["round"] + has_last * price,
        )
        assert (row["price"], row["users"][0]["grant"]) == pytest.approx((price, grant))
    assert len(re.findall("were checked against .* in rounds 1 to 6", cli("audit", "ledger", *FLAGS).stdout)) == 2


@pytest.mark.long
@pytest.mark.parametrize("rule", ["rules.py:Price", "rules.py:counting"])
def test_a_lost_round_is_not_held_against_the_rule_that_learnt_from_it(nodes, cli, tmp_path, rule):
    run_with_restarts(nodes, tmp_path, ["--price", rule])
    cli("audit", "ledger", "--price", rule)
    with closing(sqlite3.connect(tmp_path / "ledger")) as ledger:
        ledger.executescript("DELETE FROM entries WHERE round = 2; DELETE FROM rounds WHERE round = 2;")
    *findings, summary = rows(cli("audit", "ledger", "--price", rule, "--json", status=1).stdout)
    assert {finding["rule"] for finding in findings} == {"round-removed"}
    assert any("could not be checked in rounds 3 to 6" in note for note in summary["notes"])
