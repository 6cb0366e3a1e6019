"""What goes wrong with ZeroMQ, tried on real processes and sockets."""

import json
import resource
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from threading import Event

import msgpack
import numpy as np
import pytest
import zmq
from programs import PATIENCE, RELAYMARKET, accepted_by, free_address, rows

import relaymarket
from protocol.keys import make_keys, read_public, read_secret
from protocol.node import RELAY, Node
from protocol.transport.address import to_connect
from protocol.transport.dialer import Dialer
from relaymarket import BadInput


@pytest.fixture
def dial(tmp_path):
    """Connects a bare DEALER, with the named user's key if there is one."""
    context = zmq.Context()

    def dial(address, key=None, **options):
        dealer = context.socket(zmq.DEALER)
        dealer.rcvtimeo = dealer.sndtimeo = PATIENCE * 1000
        if key:
            own, relay = read_secret(tmp_path / "keys", Node.user(key)), read_public(tmp_path / "keys", RELAY)
            dealer.curve_publickey, dealer.curve_secretkey = own.curve.encode(), own.curve_secret.encode()
            dealer.curve_serverkey = relay.curve.encode()
        for option, value in options.items():
            setattr(dealer, option, value)
        dealer.connect(address)
        return dealer

    yield dial
    context.destroy(0)


def hello(name):
    return msgpack.packb({"version": 1, "type": "hello", "name": name})


def ask(dealer, *frames):
    dealer.send_multipart(frames)
    return msgpack.unpackb(dealer.recv())


def has_ipv6():
    with suppress(OSError), socket.create_server(("::1", 0), family=socket.AF_INET6):
        return True
    return False


def test_users_may_start_first_and_agree_with_the_solver(nodes):
    address, a, b = free_address(), [9.0, 4.0, 1.0], [0.7, 0.9, 0.01]
    flags = "--connect", address, "--json", "--d", 2
    users = [
        nodes.start(sys.executable, "-m", "user_node", *flags, "--name", i, "--a", a[i], "--b", b[i]) for i in range(3)
    ]
    users[0].logged("is waiting for the relay at .*nothing accepts a connection")
    flags = "--bind", address, "--json", "--power", 10, "--price", "0.5x", "--users", 3, "--rounds", 2, "--interval", 0
    relay = nodes.start(sys.executable, "-m", "relay_node", *flags)
    assert [program.status() for program in (relay, *users)] == [0] * 4
    due = relaymarket.solve(a, b, 10, "0.5x")
    assert [(row["round"], row["price"], row["k"]) for row in relay.rows] == [(r, due.price, due.k) for r in (1, 2)]
    assert [user.rows[1]["grant"] for user in users] == due.grants.tolist()
    assert users[2].rows[1]["rate"] == pytest.approx(np.log2(3))


@pytest.mark.parametrize(
    "host",
    [
        "tcp://localhost",
        "127.0.0.1",
        pytest.param("tcp://[::1]", marks=pytest.mark.skipif(not has_ipv6(), reason="needs IPv6")),
    ],
)
def test_addresses_as_people_write_them(nodes, host):
    relay = nodes.relay("--rounds", 1, bind=f"{host}:0")
    user = nodes.user(f"{host}:{relay.address.rpartition(':')[2]}", "ada")
    assert (relay.status(), user.status(), len(user.rows)) == (0, 0, 1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("flags", "says"),
    [
        ("user --name x --a 1 --b 1 --connect tcp://0.0.0.0:5555", "such as tcp://127.0.0.1:5555"),
        ("user --name x --a 1 --b 1 --connect tcp://*:5555", "such as tcp://127.0.0.1:5555"),
        ("user --name x --a 1 --b 1 --connect 5555", "Write tcp://HOST:PORT"),
        ("user --name x --a nan --b 1", "not finite"),
        ("user --name x --a 1", "--a and --b"),
        ("user --name \x1b[2J --a 1 --b 1", r"'\x1b[2J' holds a control character"),
        ("relay --power 1 --bind tcp://*:0", "--insecure"),
        ("relay --power 1 --bind tcp://127.0.0.1:0 --feed tcp://0.0.0.0:0", "--insecure"),
        ("relay --power -1", "power is -1"),
        ("relay --power 1 --deadline nan", "deadline is nan"),
        ("relay --power 1 --price cheap", "optimal"),
    ],
)
def test_bad_flags(cli, flags, says):
    assert says in cli(*flags.split(), status=2).stderr


def test_an_address_in_use(nodes, cli):
    address = nodes.relay().address
    assert f"{address} is already in use" in cli("relay", "--power", 1, "--bind", address, status=2).stderr


def test_a_user_without_a_relay_says_why_and_exits_though_a_message_is_queued(nodes):
    user = nodes.user(free_address(), "ada", "--patience", 1)
    assert user.status() == 3
    assert "gives up after 1 s" in user.log[-1]
    assert "check that the relay runs" in user.log[-1]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_while_waiting(nodes, stop):
    relay, user = nodes.relay(), nodes.user(free_address(), "ada")
    for program, ready in (relay, "listening"), (user, "waiting"):
        program.logged(ready)
        program.send_signal(stop)
        assert program.status() == 130


def test_of_two_processes_with_one_name_the_newer_stays(nodes):
    relay = nodes.relay()
    older = nodes.user(relay.address, "ada")
    older.row()
    newer = nodes.user(relay.address, "ada")
    assert older.status() == 3
    assert "another process has joined as 'ada'" in older.log[-1]
    assert newer.next_row()["verdict"] == "accepted"


def test_a_stopped_user_is_left_out_and_served_again(nodes):
    relay = nodes.relay("--users", 2, "--deadline", 1)
    _, ben = (nodes.user(relay.address, name) for name in ("ada", "ben"))
    relay.row(accepted_by("ada", "ben"))
    ben.send_signal(signal.SIGSTOP)
    relay.next_row(lambda row: accepted_by("ada")(row) and not row["absent"])
    ben.send_signal(signal.SIGCONT)
    relay.next_row(accepted_by("ada", "ben"))


def test_oversized_and_multipart_messages_harm_only_their_sender(nodes, dial):
    relay = nodes.relay()
    nodes.user(relay.address, "ada").row()
    stranger = dial(relay.address)
    assert ask(stranger, bytes(20_000))["code"] == "too-large"
    assert "one frame" in ask(stranger, b"", hello("eve"))["reason"]
    monitor = stranger.get_monitor_socket(zmq.EVENT_DISCONNECTED)
    stranger.send(bytes(5_000_000))
    assert monitor.poll(PATIENCE * 1000)
    stranger.disable_monitor()
    relay.next_row(accepted_by("ada"))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads memory from /proc")
def test_a_peer_that_floods_and_never_reads_stalls_nobody_and_takes_no_memory(nodes, dial):
    def peak_kib():
        return int(Path(f"/proc/{relay.pid}/status").read_text().partition("VmHWM:")[2].split()[0])

    relay = nodes.relay("--deadline", 1)
    nodes.user(relay.address, "ada").row()
    flooder, before = dial(relay.address, rcvhwm=1, sndhwm=10), peak_kib()
    welcome = ask(flooder, hello("eve"))
    for frame in msgpack.packb({**welcome, "type": "ping"}), bytes(60_000), b"\xc1":
        for _ in range(10_000):
            flooder.send(frame)
    relay.next_row(accepted_by("ada"))
    assert peak_kib() - before < 15_000
    assert len(relay.log) < 500


def test_a_second_key_cannot_take_over_a_routing_id_or_a_name(nodes, dial, tmp_path):
    make_keys(tmp_path / "keys", ["ada", "eve"])
    relay = nodes.relay("--keys", "keys", "--users", 3)
    ada = dial(relay.address, "ada", routing_id=b"chosen")
    ping = msgpack.packb({**ask(ada, hello("ada")), "type": "ping"})
    thief = dial(relay.address, "eve", routing_id=b"chosen")
    thief.send(ping)
    refusal = ask(dial(relay.address, "eve"), hello("ada"))
    assert (refusal["code"], refusal["reason"]) == ("key", "this key speaks for 'eve', not for 'ada'")
    assert ask(ada, ping)["type"] == "pong"
    assert not thief.poll(0)


@pytest.mark.long
def test_more_users_than_the_usual_limit_of_descriptors(cli):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    if hard != resource.RLIM_INFINITY and hard < 4096:
        pytest.skip("needs a hard limit of 4,096 open files")
    flags = "--users", 1100, "--processes", 2, "--rounds", 1, "--insecure", "--json", "--deadline", 60
    done = cli("demo", *flags, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (1024, hard)))
    assert [user["verdict"] for user in rows(done.stdout)[0]["users"]] == ["accepted"] * 1100


def test_a_user_loads_no_numpy(nodes):
    relay = nodes.relay("--rounds", 1)
    user = nodes.user(relay.address, "ada", program=[sys.executable, "-X", "importtime", *RELAYMARKET[1:]])
    assert user.status() == 0
    loaded = {line.rpartition("|")[2].strip() for line in user.log}
    assert "zmq" in loaded
    assert not loaded & {"numpy", "scipy", "relay_game", "rich", "asyncio"}


def test_a_user_follows_its_standard_input_and_sits_out_until_it_has_a_measurement(nodes):
    relay = nodes.relay()
    user = nodes.user(relay.address, "ada", channel=("--channel", "-"))
    relay.row(lambda row: row["absent"] == ["ada"])
    for a in 3, 5:
        print("not JSON", json.dumps({"a": a, "b": 1}), sep="\n", file=user.stdin, flush=True)
        user.row(lambda row, a=a: row["a"] == a)
    user.logged("line 3")


def test_both_nodes_embed_in_a_program_and_take_numpy_scalars():
    address, rounds, settlements, stop = free_address(), [], [], Event()

    def measure(round):
        return None if round == 2 else relaymarket.Channel(np.float32(round), np.float64(0.5), np.int64(1))

    with ThreadPoolExecutor() as pool:
        settings = {"price": np.float64(0.1), "rounds": np.int64(3), "interval": 0, "deadline": np.int8(60)}
        relay = pool.submit(
            relaymarket.run_relay, address, np.float32(10), **settings, on_round=rounds.append, stop=stop
        )
        try:
            assert relaymarket.run_user(address, np.str_("ada"), measure, on_settlement=settlements.append) == 0
            assert relay.result(PATIENCE) == 0
        finally:
            stop.set()
    assert [(final.round, final.a) for final in settlements] == [(1, 1), (3, 3)]
    assert [user.transmit for record in rounds for user in record.users] == [final.grant for final in settlements]


def test_stop_ends_an_embedded_node():
    stop = Event()
    stop.set()
    assert relaymarket.run_relay("127.0.0.1:0", 1, stop=stop) == 0
    assert relaymarket.run_user(free_address(), "ada", relaymarket.Channel(1, 1), stop=stop) == 0


def test_a_closed_pipe_is_no_failed_check():
    with subprocess.Popen(
        [*RELAYMARKET, "demo", "--users", "1", "--rounds", "9999", "--json"], stdout=subprocess.PIPE
    ) as demo:
        demo.stdout.readline()
        demo.stdout.close()
        assert demo.wait(PATIENCE) == 141


def test_watch_shows_each_round_and_ends_with_the_run(nodes):
    feed = free_address()
    relay = nodes.relay("--feed", feed, "--rounds", 20)
    watch = nodes.start(*RELAYMARKET, "watch", feed, "--json")
    watch.logged("watching")
    nodes.user(relay.address, "ada")
    assert (relay.status(), watch.status()) == (0, 0)
    seen, settled = watch.rows[-1], relay.rows[-1]
    assert (seen["round"], seen["price"], seen["sold"], seen["present"]) == (20, settled["price"], settled["sold"], 1)


def test_running_out_of_sockets_is_explained():
    context = zmq.Context()
    context.set(zmq.MAX_SOCKETS, 1)
    with pytest.raises(BadInput, match="too many open files"):
        Dialer(context, zmq.DEALER, to_connect(free_address()), None)
    context.destroy(0)
