"""Other schemes, rules of one's own, provable charges and the open book, between a relay and its users."""

import json
import sqlite3
from contextlib import closing
from hashlib import sha256

import msgpack
import numpy as np
import pytest
from market_in_memory import Market
from programs import RELAYMARKET, ROOT, accepted_by, free_address, rows

import relaymarket
from protocol.keys import make_keys
from relay_node.ledger.reader import LedgerReader
from relay_node.relay import PHASES, RADIO_PHASES, Phase
from relay_node.settings import Settings
from relaymarket import BadInput, Channel
from relaymarket.examples.rules import LearningPrice, proportional, shade

NAMES = ["ada", "ben", "cleo"]
RULES = ROOT / "examples" / "rules.py"


def verdicts(records):
    return {(user.verdict, user.rule) for record in records for user in record.users}


@pytest.mark.parametrize(
    ("table", "page"), [(PHASES, "protocol"), (dict(RADIO_PHASES.items() - PHASES.items()), "extensions")]
)
def test_the_table_of_phases_is_the_specifications(table, page):
    text = (ROOT / "docs" / f"{page}.md").read_text().partition("| State | Event | The relay | Next |")[2]
    cells = [[cell.strip() for cell in line.split("|")] for line in text.partition("\n\n")[0].splitlines()[2:]]
    specified = {(state, event): next or "done" for _, state, event, _, next, _ in cells if state != "ending"}
    ours = {
        (phase.value, on.value): next.value for (phase, on), (_, next) in table.items() if phase is not Phase.ENDING
    }
    assert ours == specified


@pytest.mark.parametrize("open_book", [False, True])
@pytest.mark.parametrize("price", ["optimal", "0.3x", 0.05, LearningPrice])
@pytest.mark.parametrize("scheme", ["ksbs", "nash", "even", "vcg", proportional])
def test_every_scheme_and_price_trades_as_it_solves(tmp_path, scheme, price, open_book):
    with Market(tmp_path, NAMES, scheme=scheme, price=price, open_book=open_book) as market:
        records = market.run(6)
    assert verdicts(records) == {("accepted", "")}
    price = price() if price is LearningPrice else price
    for record in records:
        due = relaymarket.solve([u.a for u in record.users], [u.b for u in record.users], 10, price, scheme)
        assert record.price == due.price
        assert [(u.grant, u.payment) for u in record.users] == list(zip(due.grants, due.payments, strict=True))
        assert record.scheme == ("rules.py:proportional" if callable(scheme) else scheme)


@pytest.mark.parametrize("scheme", ["ksbs", "nash", "vcg", proportional])
def test_an_open_book_outlasts_held_prices_losses_and_restarts(tmp_path, scheme):
    terms = {"scheme": scheme, "price": LearningPrice, "reprice_every": 3, "open_book": True}
    with Market(tmp_path, NAMES, deadline=0.5, interval=0.1, **terms) as market:
        records = market.run(7)
        market.loss, market.duplication, market.lateness, market.crash = 0.02, 0.1, 0.1, 0.005
        records += market.run(80)
    assert verdicts(records) == {("accepted", ""), ("silent", "")}


@pytest.mark.parametrize("changed", ["price", "scheme"])
def test_an_open_book_shows_a_relay_that_runs_another_rule_under_the_same_name(tmp_path, changed):
    with Market(tmp_path, NAMES, power=0.1, scheme=proportional, price=LearningPrice, open_book=True) as market:
        market.run(2)
        if changed == "price":
            market.relay.seller.policy.rule._call.price *= 0.99
        else:
            market.relay.seller.scheme.rule._call = lambda *book, market: 0.99 * proportional(*book, market)
        assert verdicts(market.run(1)) == {("rejected", "price-policy" if changed == "price" else "allocation")}


def test_no_user_pays_more_than_it_gains_under_a_scheme_of_ones_own(tmp_path):
    with Market(tmp_path, NAMES, scheme=lambda a, b, budget, price: (np.ones(3), a + 1)) as market:
        assert verdicts(market.run(1)) == {("rejected", "worse-off")}


def test_a_liar_is_granted_by_its_report_and_gains_by_its_true_channel(tmp_path):
    seen = []

    def strategy(channel, last):
        seen.append(last and last.round)
        return None if len(seen) == 2 else shade(channel, last)

    with Market(tmp_path, NAMES, strategies={"ada": strategy}) as market:
        market.run_until(lambda: len(market.seen["ada"]) == 2)
        market.join("ada")
        market.run_until(lambda: len(market.seen["ada"]) == 3)
        true = market.users["ada"].measure(1)
    first = market.seen["ada"][0]
    assert (first.b, first.true_b, first.verdict) == (true.b / 2, true.b, "accepted")
    snr = true.d + true.a * true.b * first.grant / (true.a + true.b * first.grant)
    assert first.as_row()["utility"] == pytest.approx(snr - first.payment, rel=1e-12)
    assert seen[:3] == [None, 1, 1]
    assert seen[-1] == 3, "its last settlement outlasts a restart"


def test_each_charge_has_the_secret_of_its_signed_report_and_no_other_verdict_reveals_it(tmp_path):
    with Market(tmp_path, NAMES) as market:
        market.meddle = lambda name, m: {**m, "payment": 99} if (name, m["type"]) == ("ben", "grant") else m
        market.run(2)
    with LedgerReader(market.folder.ledger) as ledger:
        users = [user for record in ledger.rounds() for user in record.users]
    assert [user.verdict for user in users] == ["accepted", "rejected", "accepted"] * 2
    for user in users:
        proven = sha256(user.secret).digest() == msgpack.unpackb(user.report)["secret_hash"]
        assert proven == (user.verdict == "accepted")
    assert not any("secret" in verdict for verdict in market.sent("verdict", "ben"))


def test_an_acceptance_without_its_secret_is_not_charged(tmp_path):
    with Market(tmp_path, NAMES) as market:
        market.meddle = lambda name, m: {**m, "secret": bytes(16)} if (name, m["type"]) == ("ben", "verdict") else m
        [record] = market.run(1)
    assert [(user.verdict, user.charged) for user in record.users][1] == ("silent", 0)
    assert market.sent("error", "ben")[0]["code"] == "secret"


@pytest.mark.parametrize("lie", [{"last_price": bytes(32)}, {"last_round": 3}, {"padding": bytes(2048)}], ids=list)
def test_one_user_cannot_make_the_others_accuse_the_relay(tmp_path, lie):
    with Market(tmp_path, NAMES, open_book=True) as market:
        market.run(2)
        market.meddle = lambda name, m: m | lie if (name, m["type"]) == ("ben", "report") else m
        [record] = market.run(1)
    assert [(user.name, user.verdict) for user in record.users] == [("ada", "accepted"), ("cleo", "accepted")]


@pytest.mark.long
def test_an_open_book_takes_200_users_and_refuses_more(tmp_path):
    with pytest.raises(BadInput, match="at most 200 users, not 201"):
        Settings.pick({"power": 1, "users": 201, "open_book": True})
    with Market(tmp_path, [f"{number}{'é' * 120}" for number in range(200)], price="0.5x", open_book=True) as market:
        assert verdicts(market.run(1)) == {("accepted", "")}
        market.join("one more")
        with pytest.raises(relaymarket.Unreachable, match="an open book takes at most 200"):
            market.run_until(lambda: "one more" in market.relay.connections.by_name, 2)


def test_a_lost_user_is_missing_until_it_returns_and_one_that_left_is_not(tmp_path):
    with Market(tmp_path, NAMES) as market:
        market.run(1)
        market.users.pop("ben").receipts.close()
        market.users["cleo"].driver.leave()
        assert [(record.absent, record.missing) for record in market.run(5)[2:]] == [([], ["ben"])] * 3
        market.join("ben")
        market.wait(0.2)
        assert market.run(2)[-1].missing == []


def test_a_ledger_of_version_1_is_read_unchanged_and_migrated_by_its_relay(nodes, cli, tmp_path):
    stored = (ROOT / "tests/product/stored-v1/unsigned/ledger.sqlite").read_bytes()
    (tmp_path / "ledger.sqlite").write_bytes(stored)
    before = rows(cli("ledger", ".", "--json").stdout)
    assert (tmp_path / "ledger.sqlite").read_bytes() == stored
    assert nodes.relay("--ledger", "ledger.sqlite", "--rounds", 3, "--deadline", 0.01).status() == 0
    assert rows(cli("ledger", ".", "--json").stdout)[:2] == before
    with closing(sqlite3.connect(tmp_path / "ledger.sqlite")) as db:
        assert db.execute("PRAGMA user_version").fetchall() == [(3,)]


@pytest.mark.slow
def test_own_rules_between_real_processes_with_an_open_book_and_traces(nodes, tmp_path):
    make_keys(tmp_path / "keys", NAMES)
    market = "--keys", "keys", "--open-book", "--scheme", f"{RULES}:proportional", "--price", f"{RULES}:LearningPrice"
    relay = nodes.relay(*market, "--users", 2, "--rounds", 3, "--deadline", 60, "--trace", "relay.trace")
    ada = nodes.user(relay.address, "ada", *market, "--strategy", f"{RULES}:shade", "--trace", "ada.trace")
    ben = nodes.user(relay.address, "ben", *market[:3], "--scheme", "any")
    assert [program.status() for program in (relay, ada, ben)] == [0, 0, 0]
    assert all(map(accepted_by("ada", "ben"), relay.rows))
    assert (ada.rows[0]["b"], ada.rows[0]["true_b"]) == (0.35, 0.7)

    def messages(file, direction, peer):
        lines = rows((tmp_path / file).read_text())
        return [line["message"] for line in lines if (line["direction"], line["peer"]) == (direction, peer)]

    sent = [message for message in messages("ada.trace", "out", "relay") if message["type"] == "signed"]
    assert [message["body"]["b"] for message in sent] == [0.35] * 3
    assert sent == [message for message in messages("relay.trace", "in", "ada") if message["type"] == "signed"]
    secret_key = json.loads((tmp_path / "keys" / "ada.key").read_text())
    assert secret_key["signing_seed"] not in (tmp_path / "ada.trace").read_text()


@pytest.mark.long
@pytest.mark.parametrize(
    ("relay_flags", "user_flags", "says"),
    [
        (["--scheme", "nash"], [], "the relay's scheme is nash, and this user was started for ksbs"),
        ([], ["--open-book"], "this user was started with an open book, and the relay without"),
        (["--open-book"], ["--scheme", "any"], "the relay was started with an open book"),
        (["--price", "0.5x"], ["--price", "optimal"], "its price is 0.5x, and this user was started for optimal"),
    ],
)
def test_a_user_takes_part_only_in_its_own_market(nodes, relay_flags, user_flags, says):
    user = nodes.user(nodes.relay(*relay_flags).address, "ada", *user_flags)
    assert (user.status(), user.rows) == (3, [])
    assert says in user.log[-1]


def test_a_rule_that_fails_stops_the_relay_and_charges_nobody(nodes, tmp_path):
    (tmp_path / "mine.py").write_text("\ndef greedy(a, b, budget, price):\n    return a * 0 + 2 * budget\n")
    relay = nodes.relay("--scheme", "mine.py:greedy", "--ledger", "ledger")
    nodes.user(relay.address, "ada", "--scheme", "any")
    assert relay.status() == 2
    assert "mine.py, line 2: greedy granted 20" in relay.log[-1]
    with LedgerReader(tmp_path / "ledger") as ledger:
        assert ledger.last_number() == 0


def test_a_channel_function_that_returns_a_tuple_is_told_what_to_write(nodes):
    with pytest.raises(BadInput, match=r"returned \(1, 2\). Return relaymarket.Channel\(a, b, d\)"):
        relaymarket.run_user(nodes.relay().address, "ada", lambda round: (1, 2))
    with pytest.raises(BadInput, match=r"Write relaymarket.Channel"):
        relaymarket.run_user(free_address(), "ada", (1, 2))


@pytest.mark.long
def test_the_nodes_take_a_scenarios_spellings_or_a_scenario(nodes, cli):
    solved = rows(cli("solve", "fading", "--rounds", 2, "--json").stdout)
    flags = "--json", "--scenario", "fading"
    relay = nodes.start(
        *RELAYMARKET, "relay", *flags, "--bind=127.0.0.1:0", "--rounds=2", "--interval=0", "--deadline=60"
    )
    for user in solved[0]["users"]:
        nodes.user(relay.address, user["name"], channel=("--scenario", "fading"))
    assert relay.status() == 0
    assert [row["price"] for row in relay.rows] == pytest.approx([row["price"] for row in solved], rel=1e-12)

    relay = nodes.start(*RELAYMARKET, "relay", "--json", "--power-db", 20, "--bind=127.0.0.1:0")
    gains = "--power-dbm", 0, "--noise-dbm", -90, "--gain-to-relay-db", -80, "--gain-from-relay", 1e-9
    row = nodes.user(relay.address, "ada", channel=gains).row()
    due = Channel.from_gains(1, 1e-8, 1e-9, noise=1e-9)
    assert (row["a"], row["b"], relay.row()["budget"]) == pytest.approx((due.a, due.b, 100))
    said = cli("user", "--name", "x", "--connect", free_address(), *gains[:2], *gains[4:], status=2).stderr
    assert "--power-dbm: it is ambiguous without --noise-dbm" in said


@pytest.mark.long
def test_users_wait_for_a_slow_rule_and_its_prints_stay_out_of_the_json(nodes, tmp_path):
    slow = "import time\ndef slow(a, b, budget):\n    print('thinking')\n    time.sleep(3.5)\n    return 0.1\n"
    (tmp_path / "mine.py").write_text(slow)
    relay = nodes.relay("--price", "mine.py:slow", "--rounds", 1, "--deadline", 60)
    assert (nodes.user(relay.address, "ada").status(), relay.status()) == (0, 0)
    assert [accepted_by("ada")(row) for row in relay.rows] == [True]
    assert any("thinking" in line for line in relay.log)
