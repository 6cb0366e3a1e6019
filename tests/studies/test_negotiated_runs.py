"""`--negotiate` in `solve` and `study`."""

import json
from math import log2

import pytest

from relaymarket import load_scenario, run_study, solve_scenario
from relaymarket.launch.plan import plan

SEARCH = "relaymarket.examples.rules:excess_demand"


def rounds_of(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_a_round_lists_its_steps_and_holds_its_price(cli):
    flags = "solve", "fading", "--json", "--rounds", "4", "--reprice-every", "2", "--price", "0.5x"
    reported, negotiated = rounds_of(cli(*flags)), rounds_of(cli(*flags, "--negotiate"))
    assert negotiated[1]["price"] == negotiated[0]["price"] != negotiated[2]["price"]
    for due, row in zip(reported, negotiated, strict=True):
        assert "steps" not in due
        assert row["revenue"] == pytest.approx(due["revenue"], rel=1e-4)
        assert row["steps"][-1] == {"price": row["price"], "k": row["k"], "demand": pytest.approx(row["sold"])}


def test_each_user_has_its_own_utility():
    scenario = load_scenario("negotiation", {"rounds": 1})
    ada, ben, _ = solve_scenario(scenario)
    assert ada["utility"] == pytest.approx(2 ** ada["rate"] - 1 - ada["payment"])
    assert ben["utility"] == pytest.approx(10 * ben["rate"] - ben["payment"])
    assert [user.settings["utility"] for user in plan(scenario, 1).users.values()] == ["snr", "rate", "rate"]
    with pytest.raises(ValueError, match=r"ben has a utility of its own.*Give --negotiate"):
        solve_scenario(scenario, negotiate=False)


def test_a_study_of_users_who_differ_agrees_with_solve(tmp_path):
    file = tmp_path / "mixed.toml"
    users = [("zoe", 9, 2, "rate"), ("ada", 4, 1, "snr")]
    tables = "".join(f'[[users]]\nname = "{n}"\na = {a}\nb = {b}\nd = 1\nutility = "{u}"\n' for n, a, b, u in users)
    file.write_text(f"[relay]\npower = 5\nprice = 0.05\n{tables}")
    solved = solve_scenario(file, negotiate=True)
    [row] = run_study(file, "relay.power", [5], schemes="ksbs", negotiate=True, trials=2)
    assert row["surplus"] == pytest.approx(sum(user["utility"] for user in solved) - log2(2) - 1)


def test_a_users_table_may_name_utilities(tmp_path):
    file = tmp_path / "users.csv"
    file.write_text("name,a,b,utility\nada,4,1, Rate\nben,3,2,\n")
    assert load_scenario(file, {"relay.power": 3}).utilities == ("rate", "snr")


def test_a_negotiated_study_gives_the_means_of_a_reported_one(cli):
    command = "study fading --vary relay.negotiate=false,true --scheme ksbs --trials 250 --jobs 1 --json"
    reported, negotiated = rounds_of(cli(*command.split()))
    assert negotiated["revenue"] == pytest.approx(reported["revenue"], rel=1e-6)
    assert reported["steps"] == 0
    assert 3 < negotiated["steps"] < 8


@pytest.mark.slow
def test_a_search_gives_the_same_study_on_any_number_of_cores():
    def study(jobs):
        return run_study("fading", "users", [5], price=SEARCH, schemes="ksbs", negotiate=True, trials=410, jobs=jobs)

    assert study(1) == study(2)


@pytest.mark.long
@pytest.mark.parametrize(
    "command",
    [
        "solve fading --scheme vcg",
        "solve fading --set relay.open_book=true",
        "solve fading --price relaymarket.examples.rules:LearningPrice",
        "study fading --vary users=2,3 --trials 2 --scheme nash",
        "study fading --vary users=2,3 --trials 2 --lying",
    ],
)
def test_what_needs_reports_is_refused(cli, command):
    assert "a negotiation has none" in " ".join(cli(*command.split(), "--negotiate", status=2).stderr.split())


def test_a_utility_for_the_market_names_the_users_that_keep_their_own(caplog):
    load_scenario("negotiation", {"utility": "snr", "users.ben.utility": "snr"})
    assert "For cleo, set users.NAME.utility" in caplog.text
    caplog.clear()
    load_scenario("fading", {"utility": "rate"})
    assert not caplog.text
