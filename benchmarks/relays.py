"""What a round with four relays costs a user's process, over four rounds with one. It counts CPU time."""

import subprocess
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from threading import Event
from time import process_time

from benchmarks.user_process import RELAYMARKET
from protocol.keys import make_keys
from relaymarket import Channel, run_user

SETTLEMENTS, WARMING_UP = 800, 100


def start_relay(stack, keys):
    flags = "--power", "10", "--utility", "rate", "--bind", "127.0.0.1:0", "--interval", "0", "--keys", keys
    command = RELAYMARKET, "relay", *flags
    relay = stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE))
    stack.callback(relay.kill)
    return next(word for word in relay.stderr.readline().decode().split() if word.startswith("tcp://")).rstrip(",")


def seconds_a_settlement(relays):
    """With keys and receipts."""
    times, stop = [], Event()

    def count(_settlement):
        times.append(process_time())
        if len(times) == WARMING_UP + SETTLEMENTS:
            stop.set()

    with TemporaryDirectory() as folder, ExitStack() as stack:
        keys, connect = Path(folder, "keys"), {}
        for relay in map(str, range(relays)):
            make_keys(keys / relay, ["ada"])
            connect[relay] = start_relay(stack, keys / relay)
        if relays == 1:
            connect, keys = connect["0"], keys / "0"  # The baseline is the ordinary user.
        settings = {"utility": "rate", "keys": keys, "receipts": Path(folder, "receipts")}
        assert run_user(connect, "ada", Channel(9, 0.7, 0.1), **settings, on_settlement=count, stop=stop) == 0
    return (times[-1] - times[WARMING_UP]) / (len(times) - 1 - WARMING_UP)


def measure():
    ratio = median(seconds_a_settlement(4) / seconds_a_settlement(1) for _ in range(3))
    yield "a user's round with four relays, over four rounds with one", ratio, "at most 1.5", ratio <= 1.5
