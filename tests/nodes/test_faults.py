"""One fault at a time, on a clock that the test drives."""

from unittest.mock import Mock

import msgpack
import pytest
from market_in_memory import Market
from msgspec.structs import replace

from protocol.limits import MAX_RATE
from relay_node import connections
from relay_node.relay import Phase
from relaymarket import Unreachable
from user_node.account import Account
from user_node.driver import Driver
from user_node.user import User


@pytest.fixture
def market(tmp_path):
    with Market(tmp_path, ["ada", "ben", "cleo"], price="0.5x") as market:
        market.run(2)
        yield market


def accepted(record):
    return [user.name for user in record.users if user.verdict == "accepted"]


def drop(kind, whose=None):
    return lambda name, message: None if message["type"] == kind and whose in (None, name) else message


@pytest.mark.parametrize("phase", [Phase.REPORTING, Phase.JUDGING])
def test_a_frozen_user_costs_one_deadline_and_is_served_when_it_wakes(market, phase):
    market.run_until(lambda: market.relay.phase is phase)
    market.users["ben"].frozen, began = [], market.now
    assert accepted(market.run(100)[-1]) == ["ada", "cleo"]
    assert 2 <= market.now - began < 3
    market.users["ben"].wake()
    assert accepted(market.run(3)[-1]) == ["ada", "ben", "cleo"]


def test_a_user_that_pings_but_never_reports_costs_less_and_less(market):
    vars(market.relay.settings).update(interval=0.5)
    market.meddle = drop("report", "ben")
    before = len(market.rounds)
    market.wait(300)
    assert 3 <= sum("ben" in record.absent for record in market.rounds[before:]) <= 8
    market.meddle = lambda name, message: message
    market.run_until(lambda: "ben" in accepted(market.rounds[-1]), 130)


def test_a_user_that_keeps_rejecting_ties_up_power_in_few_rounds_even_if_it_restarts(market):
    market.meddle = lambda name, m: {**m, "accepted": False} if (name, m["type"]) == ("ben", "verdict") else m
    rounds = market.run(150)
    market.join("ben")
    rounds += market.run(150)
    rejected = [record for record in rounds if any(user.verdict == "rejected" for user in record.users)]
    assert 5 <= len(rejected) <= 10
    assert all(record.sold == pytest.approx(sum(u.grant for u in record.users if u.name != "ben")) for record in rounds)
    assert market.sent("error", "ben")[0]["code"] == "suspended"


def test_when_every_user_dies_the_round_ends_and_empty_rounds_take_a_deadline_each(market):
    market.run_until(lambda: market.relay.phase is Phase.JUDGING)
    market.users.clear()
    began = market.now
    dying, *empty = market.run(4)
    assert [user.verdict for user in dying.users] == ["silent"] * 3
    assert (dying.sold, dying.revenue) == (0, 0)
    assert [(record.users, record.k) for record in empty] == [([], 1)] * 3
    assert market.now - began == pytest.approx(8, abs=0.1)


def test_a_restarted_user_is_heard_at_once(market):
    market.run_until(lambda: market.relay.phase is Phase.REPORTING)
    market.join("ben")
    market.users["ben"].driver.tick()
    began = market.now
    assert accepted(market.run(1)[0]) == ["ada", "ben", "cleo"]
    assert market.now - began < 0.1


def test_a_round_that_was_not_committed_charges_nobody_and_is_held_again(market):
    market.run_until(lambda: len(market.sent("verdict")) == 9)
    market.kill_relay()
    market.wait(0.5)
    market.start_relay()
    [again] = market.run(1)
    market.wait(0.002)
    assert (again.round, again.restart, accepted(again)) == (3, 1, ["ada", "ben", "cleo"])
    answers = [(m["restart"], m["verdict"]) for m in market.sent("settle", "ada") if m["round"] == 3]
    assert answers == [(0, "absent"), (1, "accepted")]
    assert [final.round for final in market.seen["ada"]][:3] == [1, 2, 3]


def test_a_missed_settlement_is_learnt_though_both_sides_restart(market):
    market.meddle = drop("settle")
    [missed] = market.run(1)
    market.kill_relay()
    market.meddle = lambda name, message: message
    market.join("ada")
    market.start_relay()
    market.run(1)
    assert [(f.round, f.charged) for f in market.seen["ada"] if f.round == 3] == [(3, missed.users[0].payment)]


def test_users_notice_a_relay_that_vanishes_and_are_back_within_three_seconds(market):
    market.kill_relay()
    market.wait(20)
    assert not any(process.user.joined for process in market.users.values())
    market.start_relay()
    market.run_until(lambda: all(process.user.joined for process in market.users.values()), 3)


def test_a_held_price_outlasts_a_restart(tmp_path):
    with Market(tmp_path, ["ada", "ben"], reprice_every=4) as market:
        market.run(2)
        market.kill_relay()
        market.start_relay()
        market.run(3)
        prices = [record.price for record in market.rounds]
    assert len(set(prices[:4])) == 1
    assert prices[4] != prices[0]


def test_a_run_that_ended_while_its_relay_was_down_still_ends_for_the_users(tmp_path):
    with Market(tmp_path, ["ada", "ben"], rounds=2) as market:
        market.run(1)
        market.wait(0.0015)
        market.meddle = lambda name, m: None if m["type"] in ("settle", "end") else m
        market.run(1)
        market.kill_relay()
        market.meddle = lambda name, message: message
        market.start_relay()
        market.run_until(lambda: market.relay.phase is Phase.DONE, 5)
        assert all(process.user.done for process in market.users.values())
        assert [final.round for final in market.seen["ben"]] == [1, 2]


@pytest.mark.parametrize("bad", [float("nan"), float("inf"), -1.0, 1e31, 1e-31, True, "1"])
def test_a_bad_number_leaves_out_only_its_sender(market, bad):
    market.meddle = lambda name, m: {**m, "b": bad} if (name, m["type"]) == ("ben", "report") else m
    began = market.now
    assert accepted(market.run(2)[-1]) == ["ada", "cleo"]
    assert market.now - began < 0.1
    assert "$.b" in market.sent("error", "ben")[0]["reason"]


def test_a_flood_is_refused_but_answers_flat_out_are_not(market):
    market.run(2 * MAX_RATE)
    assert market.sent("error") == []
    ping = msgpack.packb({**market.sent("open")[-1], "type": "ping"})
    for _ in range(3 * MAX_RATE):
        market.users["ben"].send(ping)
    assert accepted(market.run(3)[-1]) == ["ada", "ben", "cleo"]
    assert [error["code"] for error in market.sent("error")] == ["rate"]
    assert len(market.sent("pong")) == MAX_RATE


def test_a_full_market_says_so(market, monkeypatch):
    monkeypatch.setattr(connections, "MAX_USERS", 3)
    market.join("ada")
    market.wait(0.5)
    market.join("dev")
    with pytest.raises(Unreachable, match="the market is full"):
        market.wait(0.5)


def test_a_user_is_never_sent_anothers_channel(market):
    for record in market.rounds:
        for user in record.users:
            heard = b"".join(msgpack.packb(message) for name, message in market.traffic if name != user.name)
            assert msgpack.packb(user.a) not in heard
            assert msgpack.packb(user.b) not in heard


def test_a_charge_that_was_not_accepted_is_a_dispute(market):
    honest = market.relay.seller.settlement
    market.relay.seller.settlement = lambda *args: replace(honest(*args), payment=honest(*args).payment + 1)
    market.run(2)
    assert market.users["ada"].user.account.disputes == 1


def test_users_who_have_gone_are_forgotten(market):
    vars(market.relay.settings).update(interval=1)
    market.users.pop("ben")
    market.wait(40)
    assert (sorted(market.relay.connections.by_name), market.relay.suspensions.faults) == (["ada", "cleo"], {})


def test_a_relay_that_stalled_between_rounds_waits_for_its_users_to_return(market):
    vars(market.relay.settings).update(interval=0.5)
    market.run(1)
    relay, market.relay = market.relay, None
    market.wait(10)
    market.relay = relay
    assert accepted(market.run(1)[0]) == ["ada", "ben", "cleo"]


@pytest.mark.parametrize(("ping", "hellos", "reconnects"), [(1, 20, 6), (10, 2, 0)])
def test_users_that_start_in_a_crowd_give_a_busy_relay_longer(ping, hellos, reconnects):
    link, clock = Mock(trouble="a busy relay"), Mock(return_value=0.0)
    driver = Driver(User(Account("ada"), 0.0, 60, ping), link, clock=clock)
    for step in range(160):
        clock.return_value = step / 8
        driver.tick()
    assert link.send.call_count >= hellos >= link.send.call_count - link.reconnect.call_count
    assert link.reconnect.call_count == reconnects
