"""A researcher's rule that hangs is named with its line, and the workers that one forks hold nothing of its node."""

import os
import signal
import socket
from contextlib import closing

import pytest
import zmq
from programs import PATIENCE, RELAYMARKET, accepted_by, free_address

from protocol.keys import SecretKey
from protocol.node import RELAY, Node
from protocol.transport import dialer
from protocol.transport.address import to_connect

pytestmark = pytest.mark.slow

RULES = """\
import os, pathlib, time

def wait():
    while not os.path.exists("go"): time.sleep(0.05)

def price(a, b, budget):
    wait()
    return 0.1

def strategy(channel, last):
    wait()
    return channel

def search(budget):
    yield 0.1
    wait()
    return 0.1

def utility(snr):
    wait()
    return snr

def forking(a, b, budget):
    if not os.path.exists("worker"):
        if (worker := os.fork()) == 0:
            time.sleep(200)
            os._exit(0)
        pathlib.Path("worker").write_text(str(worker))
    return 0.1
"""


@pytest.fixture(autouse=True)
def rules(tmp_path):
    (tmp_path / "rules.py").write_text(RULES)


def test_a_worker_that_outlives_its_relay_keeps_neither_port_nor_ledger(nodes, tmp_path):
    address = free_address()
    flags = "--price", "rules.py:forking", "--ledger", "ledger", "--feed", free_address()
    relay = nodes.relay(*flags, bind=address)
    nodes.user(address, "ada")
    relay.row(accepted_by("ada"))
    try:
        relay.kill()
        relay.wait()
        nodes.relay(*flags, bind=address).row(accepted_by("ada"))
    finally:
        os.kill(int((tmp_path / "worker").read_text()), signal.SIGKILL)


def test_a_handshake_that_goes_unanswered_is_not_put_down_to_a_key(monkeypatch):
    """The server hangs up on each, as a relay does when a rule has held it up for too long."""
    monkeypatch.setattr(dialer, "_REFUSAL_WITHIN", 0)
    keys = dialer.ClientKeys(SecretKey.generate(Node.user("ada")), SecretKey.generate(RELAY).public)
    with socket.create_server(("127.0.0.1", 0)) as server, zmq.Context() as context:
        server.settimeout(PATIENCE)
        address = to_connect(f"127.0.0.1:{server.getsockname()[1]}")
        with closing(dialer.Dialer(context, zmq.DEALER, address, keys)) as user:
            for _ in range(12):
                with server.accept()[0] as connection:
                    connection.recv(10)
                user.dropped()
                assert "key" not in user.trouble


@pytest.mark.long
def test_a_relay_names_its_hanging_rule_and_its_users_blame_no_key(nodes, cli, tmp_path):
    cli("keys", "keys", "ada")
    relay = nodes.relay("--price", "rules.py:price", "--deadline", 0.5, "--keys", "keys")
    user = nodes.user(relay.address, "ada", "--keys", "keys")
    relay.logged("rules.py, line 4: price is still running, past the deadline of 0.5 s")
    user.logged("is waiting for .* rule")
    assert "wrong key" not in "".join(user.log)
    (tmp_path / "go").touch()
    relay.logged("rules.py:price has returned")
    relay.row(accepted_by("ada"))


def test_a_user_names_its_hanging_strategy(nodes):
    user = nodes.user(nodes.relay("--deadline", 0.5).address, "ada", "--strategy", "rules.py:strategy")
    user.logged("rules.py, line 4: strategy is still running, past the deadline of 0.5 s")


@pytest.mark.long
@pytest.mark.parametrize(("key", "node"), [("relay.price", "the relay"), ("users.ada.strategy", "user ada")])
def test_a_demo_shows_a_hanging_rule(nodes, key, node):
    rule = key.rpartition(".")[2]
    demo = nodes.start(*RELAYMARKET, "demo", "fading", "--json", "--deadline", 0.5, "--set", f"{key}=rules.py:{rule}")
    demo.logged(f"{node}: .*rules.py, line 4: {rule} is still running")


def test_a_search_that_hangs_between_its_steps_is_named(nodes):
    relay = nodes.relay("--negotiate", "--price", "rules.py:search", "--deadline", 0.5)
    nodes.user(relay.address, "ada", "--negotiate")
    relay.logged("rules.py, line 4: search is still running")


def test_a_user_names_its_hanging_utility(nodes):
    relay = nodes.relay("--negotiate", "--deadline", 0.5)
    user = nodes.user(relay.address, "ada", "--negotiate", "--utility", "rules.py:utility")
    user.logged("rules.py, line 4: utility is still running")


@pytest.mark.long
def test_a_file_that_hangs_as_it_loads_is_named(nodes, tmp_path):
    (tmp_path / "rules.py").write_text(RULES + "wait()")
    demo = nodes.start(*RELAYMARKET, "demo", "--json", "--deadline", 60, "--price", "rules.py:price")
    demo.logged("rules.py is still loading")
    (tmp_path / "go").touch()
    assert demo.status() == 0
