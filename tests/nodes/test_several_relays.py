"""One user process trades with several real relays, and is held against `solve`."""

import os
import shutil
import signal
from pathlib import Path
from threading import Event

import numpy as np
import pytest
from programs import RELAYMARKET, free_address, rows

from relaymarket import BadInput, Channel, Unreachable, run_user, solve, solve_relays
from user_node.damping import Damping

A = {"north": [4.0, 9.0], "south": [2.5, 6.0]}
B = {"north": [0.6, 0.5], "south": [0.9, 0.2]}
D = [0.1, 0.3]
USERS = ["ada", "ben"]
BOTH = solve_relays(list(A.values()), list(B.values()), [10, 10], d=D, utility="rate", price="clearing")
CHOOSE = """
def south_alone(channels, last):
    return "south" if channels["north"].b < 1 and "south" in last else None
"""


def write_market(folder, top=""):
    relays = [f'[[relays]]\nname = "{relay}"\npower = 10\nprice = "clearing"\n' for relay in A]
    users = [
        f'[[users]]\nname = "{name}"\nd = {D[i]}\n'
        f"a = {{north = {A['north'][i]}, south = {A['south'][i]}}}\n"
        f"b = {{north = {B['north'][i]}, south = {B['south'][i]}}}\n"
        for i, name in enumerate(USERS)
    ]
    (folder / "choose.py").write_text(CHOOSE)
    (folder / "two.toml").write_text("\n".join(['utility = "rate"', top, *relays, *users]))
    return "two.toml"


def last_rounds(text):
    return {row["relay"]: row for row in rows(text)}


def grants(row):
    return {user["name"]: user["grant"] for user in row["users"] if user["grant"]}


def grants_are(expected):
    wanted = dict(zip(USERS, expected, strict=True))
    return lambda row: grants(row) == pytest.approx(wanted, rel=1e-4)


def alone(relay):
    return solve(A[relay], B[relay], 10, d=D, utility="rate", price="clearing").grants


@pytest.mark.long
@pytest.mark.parametrize(
    ("top", "flags"),
    [("", []), ("", ["--negotiate"]), ('buy_from = "strongest"', []), ('buy_from = "choose.py:south_alone"', [])],
)
def test_a_demo_comes_to_what_solve_gives(cli, tmp_path, top, flags):
    file = write_market(tmp_path, top)
    solved = last_rounds(cli("solve", file, "--json", *flags).stdout)
    traded = last_rounds(cli("demo", file, "--rounds", 25, "--deadline", 20, "--json", "--out", "run", *flags).stdout)
    for relay in A:
        assert traded[relay]["round"] == 25
        assert grants(traded[relay]) == pytest.approx(grants(solved[relay]), rel=1e-4)
        assert traded[relay]["revenue"] == pytest.approx(solved[relay]["revenue"], rel=1e-4)
    rates = [{user["name"]: user["rate"] for user in run["south"]["users"]} for run in (traded, solved)]
    assert rates[0] == pytest.approx(rates[1], rel=1e-4)
    verdict = rows(cli("audit", "run", "--json").stdout)[-1]
    assert (verdict["passed"], verdict["rounds"], verdict["relays"]) == (True, 50, list(A))


@pytest.mark.parametrize(("relays", "users"), [(3, 5), (4, 8), (8, 5), (16, 6)])
def test_relays_that_move_at_the_same_instant_settle_in_25_rounds(relays, users):
    """Undamped, most of these markets of 16 relays swing without end."""
    rng = np.random.default_rng(relays)
    a = 10 * rng.exponential(size=(10, relays, users))
    b, terms = a / (a + 1) * rng.exponential(size=a.shape), {"utility": "rate", "price": "clearing"}
    granted, dampings = np.zeros_like(a), [Damping(0.0) for _ in a.flat]
    for _ in range(25):
        added = a * b * granted / (a + b * granted)
        by_others = added.sum(axis=1, keepdims=True) - added
        d = np.reshape([each.follow(value) for each, value in zip(dampings, by_others.flat, strict=True)], a.shape)
        granted = solve(*(each.reshape(-1, users) for each in (a, b)), 10, d=d.reshape(-1, users), **terms).grants
        granted = granted.reshape(a.shape)
    assert granted == pytest.approx(solve_relays(a, b, 10, **terms).grants, abs=1e-4 * 10)


@pytest.mark.long
def test_the_audit_names_the_relay_that_cheats_and_its_users_buy_elsewhere(cli, tmp_path):
    file = write_market(tmp_path, 'buy_from = "strongest"')
    cheat = "--cheat", "overcharge", "--cheater", "south"
    demo = cli("demo", file, "--rounds", 10, "--deadline", 20, "--json", "--out", "run", *cheat, status=1)
    assert grants_are(alone("north"))(last_rounds(demo.stdout)["north"])
    *findings, verdict = rows(cli("audit", "run", "--json", status=1).stdout)
    assert {finding["relay"] for finding in findings if "rule" in finding} == {"south"}
    assert verdict["at_fault"] == ["south"]
    cli("audit", "run/relays/north")

    # What one relay signed proves nothing under the other's name.
    shutil.copy(tmp_path / "run/relays/north/ledger.sqlite", tmp_path / "run/relays/south")
    assert "south: round 1: signature" in cli("audit", "run", status=1).stdout
    (tmp_path / "run/relays/north/ledger.sqlite").write_text("lost")
    assert "At fault: north, south" in cli("audit", "run", status=1).stdout


@pytest.mark.long
def test_a_demo_goes_on_without_a_relay_that_is_killed(nodes, tmp_path):
    demo = nodes.start(*RELAYMARKET, "demo", write_market(tmp_path), "--rounds", 20, "--deadline", 20, "--json")
    demo.row(lambda row: row["round"] == 2)
    children = Path(f"/proc/{demo.pid}/task/{demo.pid}/children").read_text().split()
    [south] = [pid for pid in children if "the relay south" in Path(f"/proc/{pid}/cmdline").read_text()]
    os.kill(int(south), signal.SIGKILL)
    assert demo.status() == 3
    assert (demo.rows[-1]["relay"], demo.rows[-1]["round"]) == ("north", 20)
    assert grants_are(alone("north"))(demo.rows[-1])
    assert "the relay south was killed" in demo.log[-1]


class ByHand:
    def __init__(self, nodes, cli):
        self.nodes, self.file = nodes, write_market(nodes.folder)
        self.addresses = {relay: free_address() for relay in A}
        cli("keys", "keys", *USERS, "--relay", "north", "--relay", "south")

    def relay(self, name, *flags):
        own = "--relay", name, "--bind", self.addresses[name], "--ledger", f"run/relays/{name}/ledger.sqlite"
        pace = "--interval", 0.05, "--deadline", 20
        return self.nodes.start(
            *RELAYMARKET, "relay", "--scenario", self.file, "--keys", "keys", "--json", *own, *pace, *flags
        )

    def users(self, *flags):
        """Ada is told the scenario, and Ben everything by flags."""
        ada, ben = ["--scenario", self.file], ["--utility", "rate", "--d", D[1]]
        for relay, address in self.addresses.items():
            ada += ["--relay", relay, "--connect", address]
            ben += ["--relay", relay, "--connect", address, "--a", A[relay][1], "--b", B[relay][1]]
        shared = "--keys", "keys", "--receipts", "run", "--json", *flags
        return [
            self.nodes.start(*RELAYMARKET, "user", "--name", name, *own, *shared)
            for name, own in zip(USERS, (ada, ben), strict=True)
        ]


@pytest.mark.long
def test_the_grants_of_a_slow_or_dead_relay_lapse_until_it_is_back(nodes, cli):
    market = ByHand(nodes, cli)
    north, south = market.relay("north"), market.relay("south")
    assert north.address and south.address
    users = market.users("--patience", 2)
    is_shared, is_alone = grants_are(BOTH.grants[0]), grants_are(alone("north"))
    north.row(is_shared)

    south.send_signal(signal.SIGSTOP)
    north.next_row(is_alone)
    south.send_signal(signal.SIGCONT)
    north.next_row(is_shared)

    south.kill()
    lapsed = north.next_row(is_alone)
    north.row(lambda row: row["round"] > lapsed["round"] + 60)  # The users' patience has passed by then.
    south = market.relay("south")
    north.next_row(is_shared)
    south.row(grants_are(BOTH.grants[1]))

    assert all(len(row["users"]) == 2 and row["seconds"] < 20 for row in north.rows)
    assert {row["relay"] for row in users[0].rows} == set(A)
    users[0].logged(r"ada \(at south\) joins again")
    for node in north, south, *users:
        node.terminate()
        node.status()
    assert "2 relays passed" in cli("audit", "run", "--keys", "keys").stdout


@pytest.mark.long
def test_one_relays_key_is_worth_nothing_at_another(nodes, cli, tmp_path):
    market = ByHand(nodes, cli)
    north = market.relay("north", "--rounds", 40)
    impostor = market.relay("south", "--keys", "keys/north")
    assert north.address and impostor.address
    for user in market.users():
        user.logged("goes on without the relay south")
        assert user.status() == 0
        assert [row["relay"] for row in user.rows] == ["north"] * 40
    assert grants_are(alone("north"))(north.row(lambda row: row["round"] == 40))
    assert impostor.rows == []


def test_run_user_counts_what_the_other_relay_adds(nodes):
    relays = {"north": nodes.relay("--price", "clearing"), "south": nodes.relay("--price", 0.01, "--scheme", "even")}
    last, stop = {}, Event()

    def take(settlement):
        last[settlement.relay] = settlement
        if len(last) == 2 and all(each.d > 0.5 for each in last.values()):
            stop.set()

    connect = {name: relay.address for name, relay in relays.items()}
    channels = {"north": Channel(4, 0.6, 0.5), "south": lambda round: Channel(2, 1, 0.5)}
    scheme = {"north": "ksbs", "south": "even"}
    assert run_user(connect, "ada", channels, scheme=scheme, on_settlement=take, stop=stop) == 0
    assert last["south"].d == pytest.approx(0.5 + 4 * 6 / (4 + 6))
    assert last["north"].rate == pytest.approx(last["south"].rate)


def test_a_user_gives_up_when_no_relay_is_left():
    with pytest.raises(Unreachable, match="no relay is left"):
        run_user({"north": free_address(), "south": free_address()}, "ada", Channel(4, 1), patience=0)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"connect": {}}, "1 to 32 relays"),
        ({"connect": {"north": "127.0.0.1:1", "south": "tcp://127.0.0.1:1"}}, "are both at"),
        ({"channel": {"north": Channel(4, 1)}}, "one for each name"),
        ({"receipts": "ada.jsonl"}, "the run's folder"),
        ({"air": "127.0.0.1:3"}, "one relay"),
        ({"buy_from": "cheapest"}, "no way to choose"),
    ],
)
def test_what_several_relays_rule_out_is_refused(arguments, words):
    usual = {"connect": {"north": free_address(), "south": free_address()}, "name": "ada", "channel": Channel(4, 1)}
    with pytest.raises(BadInput, match=words):
        run_user(**usual | arguments, patience=0)


def test_relays_cannot_share_a_pipe_of_measurements(cli):
    words = "user", "--name", "ada", "--channel", "-", "--relay", "north", "--relay", "south"
    assert "one relay only" in cli(*words, status=2, input="").stderr


def test_a_relay_has_to_be_named_and_known(cli):
    assert "one of: north, south" in cli("relay", "--scenario", "relays", status=2).stderr
    assert "no relay named" in cli("demo", "relays", "--cheat", "overcharge", "--cheater", "east", status=2).stderr
