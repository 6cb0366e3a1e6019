"""A researcher's rule that hangs is named with its line, and the workers that one forks hold nothing of its node."""

import os
import signal
import socket
from contextlib import closing

import pytest
import zmq
from programs import PATIENCE, accepted_by, free_address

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
