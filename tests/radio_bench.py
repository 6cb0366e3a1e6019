"""The air and the nodes' radios on real sockets, in threads, with the test in the place of the market."""

from contextlib import ExitStack, closing, suppress
from pathlib import Path
from threading import Event, Thread
from time import monotonic

import pytest
import sigmf
import zmq
from programs import PATIENCE

from protocol.messages import Stamp
from relay_node.radio import Carried
from relaymarket.radio.air import Air
from relaymarket.radio.relay import AmplifyAndForward
from relaymarket.radio.user import SourceAndDestination

RUN = "0" * 32
ENGINES = ["numpy", pytest.param("gnuradio", marks=[pytest.mark.needs("grcc"), pytest.mark.slow])]


def write_scenario(folder, users, budget=10, extra="", **radio):
    """`users` gives each name's a, |g|² and d."""
    lines = [extra, f"[relay]\npower = {budget}", "[radio]", *(f"{key} = {value!r}" for key, value in radio.items())]
    for name, (a, g, d) in users.items():
        lines.append(f"[[users]]\nname = {name!r}\npower = 1\ngain_to_relay = {a}\ngain_from_relay = {g}")
        lines.append(f"gain_direct = {d}")
    (folder / "radio.toml").write_text("\n".join(lines))
    return folder / "radio.toml"


def recorded_frames(path):
    """By round, part and user."""
    recording = sigmf.fromfile(path.with_suffix(".sigmf-meta"))
    recording.validate()
    return {
        tuple(note[f"relaymarket:{key}"] for key in ("round", "part", "user")): recording.read_samples(
            note["core:sample_start"], note["core:sample_count"]
        )
        for note in recording.get_annotations()
    }


def flowgraphs_of(parent):
    """The process ids of the amplifiers that this process has started."""
    found = []
    for children in Path(f"/proc/{parent}/task").glob("*/children"):
        with suppress(OSError):
            for child in children.read_text().split():
                if b"--heard-address" in Path(f"/proc/{child}/cmdline").read_bytes():
                    found.append(int(child))
    return found


class AirThread:
    def __init__(self, scenario, bind="tcp://127.0.0.1:0", **options):
        self._air, self._stop = Air(scenario, bind, **options), Event()
        self.address = str(self._air.address)
        self._thread = Thread(target=self._air.serve, args=[self._stop], daemon=True)
        self._thread.start()

    def close(self):
        self._stop.set()
        self._thread.join()
        self._air.close()


def work_until(radio, condition):
    """Turn a relay's radio as its loop would, and return what it reported."""
    events, until = [], monotonic() + PATIENCE
    while True:
        events += radio.work()
        if condition(events):
            return events
        assert monotonic() < until, radio.trouble
        zmq.zmq_poll([(socket, zmq.POLLIN) for socket in radio.sockets], 3)


class Bench(ExitStack):
    def __init__(self, scenario, make_relay=AmplifyAndForward, keys=None, record=None, **relay_options):
        super().__init__()
        try:
            self._start(scenario, make_relay, keys, record, relay_options)
        except BaseException:
            self.close()
            raise

    def _start(self, scenario, make_relay, keys, record, relay_options):
        self.budget, self.stamp = scenario.budget, Stamp(RUN, 0, 0)
        self.air = self.enter_context(closing(AirThread(scenario, keys=keys)))
        shared = {"keys": keys, "record": record}
        self.relay = self.enter_context(closing(make_relay(self.air.address, **shared, **relay_options)))
        self.users = {
            name: self.enter_context(closing(SourceAndDestination(self.air.address, name, seed=1, **shared)))
            for name in scenario.names
        }
        self.events = []
        self.until_ready()

    def until_ready(self):
        work_until(self.relay, lambda _: self.relay.trouble is None)

    def while_relaying(self, job):
        """The users block, so they get a thread."""
        results = []
        thread = Thread(target=lambda: results.append(job()), daemon=True)
        thread.start()
        try:
            self.events += work_until(self.relay, lambda _: not thread.is_alive())
        finally:
            thread.join(PATIENCE)
        return results[0]

    def sound(self, seconds=PATIENCE):
        self.stamp = self.stamp._replace(round=self.stamp.round + 1)
        self.relay.sound(self.stamp, self.budget)
        self.channels = self.while_relaying(
            lambda: {name: user.sound(self.stamp, self.budget, seconds) for name, user in self.users.items()}
        )
        return self.channels

    def deliver(self, powers, believed=None, seconds=PATIENCE):
        """`believed` is what the users take the relay to owe, where that differs."""
        self.relay.carry(self.stamp, powers)
        return self.while_relaying(
            lambda: {
                name: self.users[name].deliver(self.stamp, self.channels[name], power, seconds)
                for name, power in (believed or powers).items()
            }
        )

    def round(self, powers):
        self.sound()
        return self.deliver(powers)

    def carried(self):
        return {event.name for event in self.events if isinstance(event, Carried) and event.stamp == self.stamp}
