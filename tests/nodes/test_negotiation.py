"""Rounds that are negotiated between nodes: what crosses the wire, what comes of it, and what faults cost."""

import json
import sqlite3
from contextlib import closing
from math import fsum

import msgpack
import pytest
from market_in_memory import Market
from programs import rows

from protocol.step_limits import MAX_OWN_STEPS, MAX_QUOTES, MAX_STEPS
from relay_node.ledger.reader import LedgerReader
from relay_node.relay import Phase
from relaymarket import BadInput, solve
from relaymarket.demo.cheats import CHEATS
from relaymarket.demo.messages import Cheat
from relaymarket.results.audit.run import Audit
from user_node.user import Phase as UserPhase

NAMES = ["ada", "ben", "cleo", "dev"]


def negotiating(path, names=NAMES, **settings):
    return Market(path, names, **{"negotiate": True, "deadline": 0.5, "price": "0.5x", **settings})


def solved(market, record, price, **more):
    """The same round from the true channels, by the solver that reads reports."""
    channels = [market.users[user.name].measure(record.round) for user in record.users]
    a, b, d = ([getattr(channel, field) for channel in channels] for field in "abd")
    return solve(a, b, record.budget, price, d=d, **more)


def assert_is_the_bargain(market, record, names, **more):
    assert [(user.name, user.verdict) for user in record.users] == [(name, "accepted") for name in names]
    grants = [user.grant for user in record.users]
    assert grants == pytest.approx(solved(market, record, record.price, **more).grants, abs=1e-6 * record.budget)
    assert fsum(grants) <= record.budget


def findings(market):
    return [(finding.rule, finding.reason) for finding in Audit(market.folder).findings()]


@pytest.mark.parametrize("price", ["optimal", "clearing", "0.5x", 0.05, 0])
@pytest.mark.parametrize(
    "more", [{}, {"scheme": "even"}, {"utility": "rate", "cost": 0.01}, {"utility": "rate", "relaying": "df"}]
)
def test_answers_alone_reach_the_result_of_reports(tmp_path, price, more):
    with negotiating(tmp_path, price=price, weights={"ben": 2.5}, **more) as market:
        for record in market.run(3):
            more["weights"] = [1, 2.5, 1, 1]
            assert_is_the_bargain(market, record, NAMES, **more)
            assert record.revenue == pytest.approx(solved(market, record, price, **more).revenue, rel=1e-3)
            assert 1 <= len(record.steps) <= MAX_STEPS
            assert (record.steps[-1].price, record.steps[-1].k) == (record.price, record.k)
        del more["weights"]
    assert not {"a", "b", "d", "weight", "utility"} & {field for _, message in market.traffic for field in message}
    assert findings(market) == []


def test_a_signed_run_proves_its_charges_and_says_what_cannot_be_checked(tmp_path):
    with negotiating(tmp_path, keyed=True, reprice_every=2) as market:
        first, second, third = market.run(3)
    assert first.price == second.price != third.price
    assert all(msgpack.unpackb(user.report)["type"] == "bid" and user.signature and user.secret for user in third.users)
    audit = Audit(market.folder)
    assert list(audit.findings()) == []
    assert audit.unproven.total() == 0
    assert any("negotiated in rounds 1" in note and "could not be checked" in note for note in audit.notes)
    with LedgerReader(market.folder.ledger) as ledger:
        assert list(ledger.rounds())[:3] == [first, second, third]
    row = json.loads(json.dumps(third.as_row()))
    assert row["steps"][-1] == {"price": third.price, "k": third.k, "demand": pytest.approx(third.sold)}
    assert "a" not in row["users"][0]

    with closing(sqlite3.connect(market.folder.ledger)) as db, db:
        db.execute("UPDATE rounds SET steps = '[]' WHERE round = 2")
    assert [rule for rule, _ in findings(market)] == ["ledger-edited"]
    market.folder.ledger.unlink()
    assert findings(market) == []  # The receipts are then audited alone.


def test_a_round_starts_from_the_last_one(tmp_path):
    with negotiating(tmp_path) as market:
        first, _ = market.run(2)
    opening = next(quote for quote in market.sent("quote") if quote["round"] == 2)
    assert [first.price, 1.0] in opening["quotes"]


@pytest.mark.parametrize("cheat", [Cheat.SHORT_GRANT, Cheat.OVERCHARGE, Cheat.FALSE_VERDICT])
def test_a_cheat_is_caught_by_a_user_and_by_the_audit(tmp_path, cheat):
    with negotiating(tmp_path, keyed=True, seller=CHEATS[cheat]) as market:
        market.run(1)
    assert any(not verdict["accepted"] for verdict in market.sent("verdict"))
    assert findings(market)


def bends(change, step=1):
    def meddle(name, message):
        if name == "ben" and message["type"] == "demand" and message["step"] >= step:
            powers = change(message["powers"])
            return None if powers is None else message | {"powers": powers}
        return message

    return meddle


FAULTS = {
    "silent": lambda powers: None,
    "too few": lambda powers: powers[1:],
    "too many": lambda powers: [*powers, 0.0],
    "negative": lambda powers: [-1.0] * len(powers),
    "not a number": lambda powers: [float("nan")] * len(powers),
    "over the budget": lambda powers: [11.0] * len(powers),
}


@pytest.mark.parametrize(
    ("change", "step"),
    [pytest.param(change, step, id=f"{name} in {step}") for name, change in FAULTS.items() for step in (1, 4)]
    + [pytest.param(lambda powers: [0.0, 0.0, 0.0, *sorted(powers[3:])], 1, id="rising")],
)
def test_a_faulty_answer_costs_the_others_one_deadline_at_most(tmp_path, change, step):
    with negotiating(tmp_path) as market:
        market.meddle = bends(change, step)
        [record] = market.run(1)
        assert_is_the_bargain(market, record, ["ada", "cleo", "dev"])
        assert record.price == pytest.approx(solved(market, record, "0.5x").price, rel=1e-2)
        assert record.absent == ["ben"]
        assert record.seconds < (0.6 if change is FAULTS["silent"] else 0.1)
        market.meddle = lambda name, message: message
        market.run_until(lambda: len(market.rounds[-1].users) == 4, 10)


@pytest.mark.parametrize("deed", ["stop", "start_again", "join"])
def test_a_user_that_leaves_or_rejoins_between_steps_is_left_out(tmp_path, deed):
    with negotiating(tmp_path) as market:
        market.run_until(lambda: any(quote["step"] == 3 for quote in market.sent("quote")))
        assert market.users["ben"].user.phase is UserPhase.NEGOTIATING
        market.join("ben") if deed == "join" else getattr(market.users["ben"], deed)()
        [record] = market.run(1)
        assert_is_the_bargain(market, record, ["ada", "cleo", "dev"])
        assert record.seconds < 0.6


def test_a_round_that_everyone_drops_out_of_is_empty(tmp_path):
    with negotiating(tmp_path, ["ben"]) as market:
        market.meddle = bends(FAULTS["silent"], step=2)
        [record] = market.run(1)
    assert (record.users, record.steps, record.sold) == ([], [], 0)
    assert findings(market) == []


def test_a_relay_that_is_killed_between_steps_charges_nobody(tmp_path):
    with negotiating(tmp_path) as market:
        market.run_until(lambda: any(quote["step"] == 3 for quote in market.sent("quote")))
        assert market.relay.phase is Phase.NEGOTIATING
        market.restart_relay()
        [record] = market.run(1)
        market.wait(0.01)
    assert (record.round, record.restart) == (1, 1)
    assert {settle["verdict"] for settle in market.sent("settle") if settle["restart"] == 0} == {"absent"}
    assert findings(market) == []


def test_a_user_bounds_the_work_that_a_relay_can_ask_for(tmp_path):
    with negotiating(tmp_path, ["ada"]) as market:
        market.run_until(lambda: market.sent("quote"))
        [quote] = market.sent("quote")
        ask = market.users["ada"].driver.receive
        ask(msgpack.packb(quote | {"quotes": [[1.0, 1.0]] * (MAX_QUOTES + 1)}))
        assert market.sent("demand") == []
        for step in 2 * list(range(100)):
            ask(msgpack.packb(quote | {"step": step}))
        assert [demand["step"] for demand in market.sent("demand")] == list(range(1, MAX_STEPS + 1))


def halving(budget):
    price = 64.0
    while (yield price).sum() < 2 * budget:
        price /= 2
    return price


def endless(budget):
    while True:
        yield 1.0


def test_a_researchers_search_sets_the_price_and_the_relay_finds_k(tmp_path):
    with negotiating(tmp_path, price=halving) as market:
        [record] = market.run(1)
        assert_is_the_bargain(market, record, NAMES)
    assert [step.price for step in record.steps[:3]] == [64, 32, 16]
    assert record.k < 1
    assert findings(market) == []


def test_a_search_that_does_not_end_is_named_and_charges_nobody(tmp_path):
    with (
        negotiating(tmp_path, price=endless) as market,
        pytest.raises(BadInput, match=rf"test_negotiation.py, line \d+: endless did not end within {MAX_OWN_STEPS}"),
    ):
        market.run(1)
    assert market.sent("price") == market.sent("settle") == []


@pytest.mark.long
def test_a_demo_gives_each_user_its_own_utility_as_solve_does(cli):
    traded, offline = (
        rows(cli(command, "negotiation", "--rounds=3", "--json").stdout) for command in ("demo", "solve")
    )
    for row, due in zip(traded, offline, strict=True):
        assert row["revenue"] == pytest.approx(due["revenue"], rel=1e-3)
        for user, same in zip(row["users"], due["users"], strict=True):
            assert user["verdict"] == "accepted"
            assert (user["a"], user["utility"]) == pytest.approx((same["a"], same["utility"]), rel=1e-3)


def test_a_cheat_that_needs_reports_is_refused(cli):
    refused = cli("demo", "negotiation", "--cheat=phantom-user", status=2)
    assert "a negotiation has none" in refused.stderr


def test_a_ledger_of_version_2_is_read_unchanged_and_migrated_by_its_relay(tmp_path):
    with negotiating(tmp_path, negotiate=False) as market:
        [reported] = market.run(1)
        market.kill_relay()
        with closing(sqlite3.connect(market.folder.ledger)) as db:
            db.executescript("ALTER TABLE rounds DROP COLUMN steps; PRAGMA user_version = 2;")
        with LedgerReader(market.folder.ledger) as ledger:
            assert (list(ledger.rounds()), ledger.version) == ([reported], 2)
        market.settings["negotiate"] = True
        market.start_relay()
        for name in NAMES:
            market.join(name)
        [negotiated] = market.run(1)
    with LedgerReader(market.folder.ledger) as ledger:
        assert (list(ledger.rounds()), ledger.version) == ([reported, negotiated], 3)
    assert negotiated.steps
    assert findings(market) == []
