"""A relay goes on serving at its limits."""

import errno
import os
import resource
import socket
import sys
from contextlib import ExitStack

import msgpack
import pytest
import zmq
from programs import PATIENCE, RELAYMARKET, accepted_by

from protocol.keys import make_keys, public_path, read_public
from protocol.node import Node
from relay_node import key_list
from relay_node.key_list import KeyList


def relay_with_few_files(nodes, limit, *flags):
    words = "relay", "--json", "--power", 10, "--price", "0.5x", "--bind", "127.0.0.1:0", "--interval", 0.02, *flags
    return nodes.start(
        *RELAYMARKET, *words, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (limit,) * 2)
    )


def test_at_its_limit_of_open_files_a_relay_serves_those_that_fit_and_says_why_no_more(nodes):
    relay = relay_with_few_files(nodes, 34, "--users", 2)
    for name in "ada", "ben":
        nodes.user(relay.address, name)
    relay.row(accepted_by("ada", "ben"))
    third = nodes.user(relay.address, "cleo")
    assert third.status() == 3
    assert "limit on open files allows 2 users" in third.log[-1]
    relay.next_row(accepted_by("ada", "ben"))


def test_a_relay_with_no_descriptor_left_still_imports_and_reads_its_keys(nodes, tmp_path):
    (tmp_path / "late.py").write_text("def price(a, b, budget):\n    import numpy.ma, wave\n    return 0.1\n")
    make_keys(tmp_path / "keys", ["ada"])
    relay = relay_with_few_files(nodes, 40, "--keys", "keys", "--ledger", "ledger", "--price", "late.py:price")
    user = nodes.user(relay.address, "ada", "--keys", "keys", channel=("--channel", "-"))
    relay.row()
    with ExitStack() as idle:
        for _ in range(40):
            idle.enter_context(socket.create_connection(("127.0.0.1", int(relay.address.rpartition(":")[2]))))
        relay.logged("takes no more connections, at its limit of 40 open files")
        make_keys(tmp_path / "keys", ["ben"])
        # Only now does the relay verify its first report and solve its first book.
        print('{"a": 9, "b": 1}', file=user.stdin, flush=True)
        relay.next_row(accepted_by("ada"))
    nodes.user(relay.address, "ben", "--keys", "keys")
    relay.next_row(accepted_by("ada", "ben"))
    assert "cannot read a new one" not in "".join(relay.log)


def test_a_relay_ends_cleanly_while_its_reserve_is_in_use(nodes):
    relay = relay_with_few_files(nodes, 40, "--feed", "127.0.0.1:0")
    with ExitStack() as idle:
        for _ in range(40):
            idle.enter_context(socket.create_connection(("127.0.0.1", int(relay.address.rpartition(":")[2]))))
        relay.logged("takes no more connections")
        relay.terminate()
        assert relay.status() in (0, 130)


@pytest.fixture
def keys(tmp_path, monkeypatch):
    monkeypatch.setattr(key_list, "_REST", 0)
    make_keys(tmp_path, ["ada"])
    return KeyList(tmp_path)


def test_a_key_that_is_overwritten_in_place_is_noticed(keys, tmp_path):
    make_keys(tmp_path / "new", ["ada"])
    keys.refresh()
    with public_path(tmp_path, Node.user("ada")).open("r+b") as file:
        file.truncate()
        assert not keys.refresh(), "half a copy retires nobody"
        file.write(public_path(tmp_path / "new", Node.user("ada")).read_bytes())
    assert keys.refresh()
    assert list(keys.listed.values()) == [read_public(tmp_path / "new", Node.user("ada"))]


def test_a_folder_that_cannot_be_listed_retires_nobody(keys, monkeypatch):
    def fail(_folder):
        raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))

    monkeypatch.setattr(os, "scandir", fail)
    assert not keys.refresh()
    assert [key.name for key in keys.listed.values()] == ["ada"]


def test_a_user_that_reconnects_is_not_taken_for_another_process(nodes):
    relay = nodes.relay("--users", 2)
    with zmq.Context() as context:
        for _ in range(2):
            with context.socket(zmq.DEALER) as dealer:
                dealer.rcvtimeo = PATIENCE * 1000
                dealer.connect(relay.address)
                dealer.send(msgpack.packb({"version": 1, "type": "hello", "name": "ada"}))
                dealer.recv()
    relay.logged("ada has joined again, on a new connection")
    assert not any("process" in line or "replaced" in line for line in relay.log)


def test_a_message_of_countless_frames_is_given_up_on_and_the_market_goes_on(nodes):
    impatient = "import relay_node.server as s, relaymarket.__main__ as m; s.LONGEST_DISCARD = 0; m.main()"
    relay = nodes.relay("--deadline", 60, program=[sys.executable, "-c", impatient])
    user = nodes.user(relay.address, "ada")
    user.row()
    with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        dealer.linger = 0
        dealer.connect(relay.address)
        dealer.send_multipart([b""] * 1000)
        relay.logged("countless frames")
    user.logged("joins again")
    relay.next_row(accepted_by("ada"))
