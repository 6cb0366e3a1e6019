"""Rules and strategies in `relaymarket solve` and `solve_scenario`."""

import csv
import io
from math import log2

import pytest
from programs import rows

from relaymarket import Channel, load_scenario, solve, solve_scenario

SCENARIO = """
rounds = 4
relay = {power = 3, price = "mine.py:Rising", scheme = "mine.py:first_takes_all", reprice_every = 2}
users = [{name = "zoe", a = 4, b = 1, d = 1}, {name = "=ada", a = 2, b = 2, strategy = "mine.py:every_other"}]
"""
RULES = """
from relaymarket import Channel

class Rising:
    price = 0
    def __call__(self, a, b, budget):
        self.price += 0.125
        return self.price

def first_takes_all(a, b, budget, price):
    return [budget] + [0] * (len(a) - 1)

class every_other:
    rounds = 0
    def __call__(self, channel, last):
        self.rounds += 1
        return Channel(channel.a, channel.b * 3) if self.rounds % 2 else None

def too_much(a, b, budget, price):
    return a * budget
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab" / "mine.py").write_text(RULES)
    (tmp_path / "lab" / "s.toml").write_text(SCENARIO)
    return tmp_path / "lab" / "s.toml"


def test_a_scenarios_own_rules_play_round_after_round(cli, scenario):
    played = rows(cli("solve", scenario, "--json").stdout)
    assert [row["price"] for row in played] == [0.125, 0.125, 0.25, 0.25]
    assert [[user["name"] for user in row["users"]] for row in played] == [["zoe", "=ada"], ["zoe"]] * 2
    zoe, ada = played[0]["users"]
    assert (zoe["grant"], ada["grant"], ada["b"], ada["true_b"]) == (0, 3, 6, 2)
    assert (ada["utility"], ada["rate"]) == pytest.approx((1.5 - 0.375, log2(2.5)))
    assert (played[0]["scheme"], played[0]["sum_rate"]) == ("mine.py:first_takes_all", pytest.approx(1 + log2(2.5)))


def test_csv_has_the_rows_of_the_api(cli, scenario):
    printed = list(csv.DictReader(io.StringIO(cli("solve", scenario, "--csv").stdout)))
    expected = [{key: str(value) for key, value in row.items()} for row in solve_scenario(scenario)]
    assert printed == [row | {"name": row["name"].replace("=", "'=")} for row in expected]
    assert len(printed) == 6


def test_a_bad_result_gives_status_2_and_the_rules_place(cli, scenario):
    done = cli("solve", scenario, "--scheme", "lab/mine.py:too_much", "--json", status=2)
    assert "mine.py, line 19: too_much granted 18 in all" in done.stderr and not done.stdout


def test_a_strategy_sees_its_true_channel_and_its_last_settlement():
    seen = []

    def doubling(channel, last):
        seen.append((channel, last))
        return Channel(channel.a * 2, channel.b)

    played = solve_scenario(load_scenario("fading", {"rounds": 3}), scheme="vcg", strategies={"ben": doubling})
    own = [row for row in played if row["name"] == "ben"]
    assert [channel.a for channel, _ in seen] == [row["true_a"] for row in own] == [row["a"] / 2 for row in own]
    assert seen[0][1] is None
    for (_, last), row in zip(seen[1:], own, strict=False):
        for key in "round", "price", "a", "true_a", "grant", "payment", "utility", "rate":
            assert getattr(last, key) == pytest.approx(row[key]), key


def test_an_auction_holds_no_price():
    held, fresh = (load_scenario("fading", {"relay.reprice_every": every}) for every in (5, 1))
    played = solve_scenario(held, scheme="vcg")
    assert played == solve_scenario(fresh, scheme="vcg")
    assert all(row["price"] == row["clearing_price"] for row in played)


def test_rates_and_utilities_of_a_batch():
    outcome = solve([[4, 0], [4, 4]], [1, 1], 100, 0.25)
    assert outcome.utilities([[4, 0], [4, 4]], [1, 1], d=[1, 3]).tolist() == [[2, 3], [2, 4]]
    assert outcome.rates([[4, 0], [4, 4]], [1, 1], d=[1, 3])[0] == pytest.approx([2, 2])


@pytest.mark.parametrize("a", [[-10, -5.4], [0.1 + 1j, 0.29]])
def test_true_channels_in_db_or_as_amplitudes_are_refused(a):
    outcome = solve([0.1, 0.29], [0.0036, 0.0067], 31.6)
    for measure in outcome.rates, outcome.utilities:
        with pytest.raises(ValueError, match=r"a\[0\] is"):
            measure(a, [0.0036, 0.0067])
