"""Joining and leaving the air in any order, its keys, and what it refuses."""

from contextlib import ExitStack, closing

import msgpack
import numpy as np
import pytest
import zmq
from programs import PATIENCE, free_address
from radio_bench import RUN, AirThread, Bench, work_until, write_scenario

from protocol.errors import BadInput, Unreachable
from protocol.keys import make_keys, public_path, retire_key, secret_path
from protocol.messages import Stamp
from protocol.node import RELAY, Node
from relaymarket.radio.air import Air
from relaymarket.radio.relay import AmplifyAndForward
from relaymarket.radio.user import SourceAndDestination
from relaymarket.scenario import load

STAMP = Stamp(RUN, 0, 1)


@pytest.fixture
def scenario(tmp_path):
    return load(write_scenario(tmp_path, {"ada": (5, 1, 1), "ben": (3, 1, 1)}, pilots=256, symbols=1024))


@pytest.fixture
def keep():
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))


def test_nodes_may_start_before_the_air_and_outlive_it(scenario, keep):
    with Bench(scenario) as bench:
        address = bench.air.address
        assert bench.round({"ada": 5.0})["ada"].delivered_snr > 3
        bench.sound()
        bench.air.close()
        lost = bench.deliver({"ada": 5.0})["ada"]
        assert (lost.delivery, lost.delivered_snr, lost.ber) == ("unknown", None, None)
        assert lost.promised_snr > 3
        work_until(bench.relay, lambda _: "the air at" in (bench.relay.trouble or ""))
        assert not bench.carried()
        assert bench.sound(seconds=0.05) == {"ada": None, "ben": None}

        bench.users["ben"] = keep(SourceAndDestination(address, "ben"))
        keep(AirThread(scenario, address))
        bench.until_ready()
        assert all(delivery.delivered_snr > 2 for delivery in bench.round({"ada": 5.0, "ben": 5.0}).values())
        work_until(bench.relay, lambda events: bench.events.extend(events) or bench.carried() == {"ada", "ben"})


def test_a_second_relay_waits_until_the_first_has_gone(scenario, keep):
    with Bench(scenario) as bench:
        second = keep(AmplifyAndForward(bench.air.address))
        work_until(second, lambda _: bench.relay.work() or "another relay" in second.trouble)
        bench.relay.close()
        bench.relay = second
        bench.until_ready()
        assert bench.round({"ada": 5.0})["ada"].delivered_snr > 3


def test_a_grant_is_spent_once_and_only_on_who_accepted_it(scenario):
    with Bench(scenario) as bench:
        bench.sound()
        assert bench.deliver({"ada": 5.0, "ben": 0.0})["ada"].delivered_snr > 3
        again = bench.deliver({"ada": 5.0, "ben": 5.0}, seconds=0.3)
        assert [delivery.delivered_snr for delivery in again.values()] == [None, None]


def test_a_user_gives_up_on_the_air_after_its_patience(keep):
    user = keep(SourceAndDestination(free_address(), "ada", patience=0.05))
    with pytest.raises(Unreachable, match="check that the air runs"):
        user.sound(STAMP, 10, 0.2)


def test_a_user_that_the_scenario_lacks_is_refused(scenario, keep):
    user = keep(SourceAndDestination(keep(AirThread(scenario)).address, "eve"))
    with pytest.raises(Unreachable, match="no user 'eve'"):
        user.sound(STAMP, 10, PATIENCE)


def test_keys(scenario, keep, tmp_path):
    keys, own = tmp_path / "keys", tmp_path / "own"
    make_keys(keys, ["ada", "ben"])
    make_keys(own, ["ada"])
    public_path(own, RELAY).write_bytes(public_path(keys, RELAY).read_bytes())
    with Bench(scenario, keys=keys) as bench:
        assert bench.round({"ada": 5.0})["ada"].delivered_snr > 3

        def refusal(name, folder):
            with pytest.raises(Unreachable) as refused:
                keep(SourceAndDestination(bench.air.address, name, keys=folder)).sound(STAMP, 10, PATIENCE)
            return str(refused.value)

        assert "give --keys" in refusal("ada", None)
        assert "not on its list" in refusal("ada", own)
        # Ben's listed key, relabelled in his own folder.
        secret_path(own, Node.user("ada")).write_text(
            secret_path(keys, Node.user("ben")).read_text().replace('"ben"', '"ada"')
        )
        assert "not the one that the air lists for 'ada'" in refusal("ada", own)

        retire_key(keys, Node.user("ben"))
        assert bench.sound()["ben"] is None


def test_the_air_is_not_opened_to_other_machines_without_keys(scenario):
    with pytest.raises(BadInput, match="no keys"):
        Air(scenario, "tcp://0.0.0.0:0")


def pilots_message(samples, **fields):
    return msgpack.packb({"type": "send", "stamp": [RUN, 0, 1], "part": "pilots", "samples": samples, **fields})


ONES = np.ones(256, np.complex64)


@pytest.mark.parametrize(
    ("name", "frames", "reason"),
    [
        ("ada", [b""], "no message of the air"),
        ("ada", [b"\xdd\xff\xff\xff\xff"], "no message of the air"),
        ("ada", [pilots_message(ONES.tobytes()), b"more"], "one frame"),
        ("ada", [pilots_message("text")], "$.samples"),
        ("ada", [pilots_message(ONES.tobytes()[:-3])], "2,048 bytes, and this one has 2,045"),
        ("ada", [pilots_message(bytes(8 * 2**20))], "256 complex64 samples"),
        ("ada", [pilots_message((ONES * np.nan).tobytes())], "not a number"),
        ("ada", [pilots_message((ONES * 2).tobytes())], "at most 1, and this frame has 4"),
        ("ada", [msgpack.packb({"type": "estimate", "stamp": [RUN, 0, 1], "name": "ben", "a": 9})], "only the relay"),
        ("ada", [msgpack.packb({"type": "join", "version": 2, "name": "ada"})], "version 1"),
        (None, [pilots_message(ONES.tobytes(), stamp=[RUN, 0, 0])], "rounds count from 1"),
        (None, [pilots_message(ONES.tobytes(), stamp=[RUN, 0, 2**60])], "skips at most"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_malformed_frame_is_refused_and_the_air_carries_on(scenario, keep, name, frames, reason):
    air = keep(AirThread(scenario))
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.rcvtimeo = 1000 * PATIENCE
        socket.connect(air.address)

        def answer_to(*frames):
            socket.send_multipart(frames)
            return msgpack.unpackb(socket.recv())

        join = msgpack.packb({"type": "join", "version": 1, "name": name})
        assert answer_to(pilots_message(ONES.tobytes()))["code"] == "not-joined"
        assert answer_to(join) == {"type": "welcome", "pilots": 256, "symbols": 1024, "users": 2, "engine": "numpy"}
        assert reason in answer_to(*frames)["reason"]
        assert answer_to(join)["type"] == "welcome"


@pytest.mark.parametrize(
    ("overrides", "reason"),
    [
        ({"users": 501, "radio.symbols": 4}, "at most 500"),
        ({"users": 6, "radio.symbols": 2**20}, "at most 6,000,000 samples a round"),
        ({"radio.symbols": 2**20 + 1}, "1,048,576"),
        ({"relay.power_db": 150}, "at most 120 dB"),
    ],
)
def test_sizes_past_the_limits_are_refused(overrides, reason):
    with pytest.raises(BadInput, match=reason):
        Air(load("fading", overrides), "tcp://127.0.0.1:0")
