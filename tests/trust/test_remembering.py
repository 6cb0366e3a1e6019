"""A rule that says `remembers = True` carries on after a restart as if there had been none, and passes the audit."""

import re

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
