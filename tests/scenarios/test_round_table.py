import io

import msgspec
import pytest

from relaymarket.results.round_table import print_round
from relaymarket.results.rows import RoundRow

ROUND = {"round": 7, "budget": 10, "price": 0.0026, "clearing_price": 0.003, "k": 0.999999, "sold": 9.5, "revenue": 2}
OFFER = {"a": 4, "b": 1, "ideal": 1.23456e-20, "grant": 1.23456e-21, "payment": 123456.7}
USER = OFFER | {"rate": 0.25, "verdict": "accepted"}


@pytest.fixture
def shown(monkeypatch):
    def shown(users, encoding="utf-8", **fields):
        monkeypatch.setenv("COLUMNS", "80")
        monkeypatch.setattr("sys.stdout", out := io.TextIOWrapper(io.BytesIO(), encoding))
        print_round(msgspec.convert(ROUND | fields | {"users": users}, RoundRow))
        return out.buffer.getvalue().decode(encoding)

    return shown


def test_totals_and_each_user(shown):
    totals, header, _, user, _ = shown([USER | {"name": "Zoë"}]).splitlines()
    assert totals == "Round 7  price 0.0026  k 0.999999  sold 9.5 of 10  revenue 2"
    assert header.split() == ["user", "ideal", "grant", "payment", "rate", "verdict"]
    assert user.split() == ["Zoë", "1.235e-20", "1.235e-21", "123457", "0.25", "accepted"]


def test_columns_that_the_round_lacks_are_left_out(shown):
    assert shown([OFFER | {"name": "x"}]).splitlines()[1].split() == ["user", "ideal", "grant", "payment"]
    assert shown([], absent=["x", "y"]).splitlines()[1] == "Absent: x, y"


def test_names_and_reasons_stay_text(shown):
    rejected = {"name": "[/red]:cat:", "verdict": "rejected", "rule": "payment", "reason": "[b]2 is not 1\x1b[2J"}
    assert "[/red]:cat: rejected its grant (payment): [b]2 is not 1\\x1b[2J" in shown([USER | rejected])


def test_a_long_name_in_an_ascii_locale_costs_no_figure_its_digits(shown):
    lines = shown([USER | {"name": "ë" + "x" * 127}], "ascii").splitlines()
    assert max(map(len, lines)) <= 80
    assert lines[3].replace("|", "").split()[1:] == ["1.235e-20", "1.235e-21", "123457", "0.25", "accepted"]
    assert lines[3].startswith("\\xebx")


def test_a_crowd_shows_its_largest_buyers_and_whoever_did_not_accept(shown):
    users = [USER | {"name": f"u{index}", "grant": index} for index in range(1000)]
    users[0]["verdict"] = "silent"
    lines = shown(users).splitlines()
    assert [line.split()[0] for line in lines[3:33]] == ["u0", *(f"u{index}" for index in range(971, 1000))]
    assert lines[33] == "30 of 1,000 users (999 with a grant, 999 accepted, 1 silent); --json has all."
