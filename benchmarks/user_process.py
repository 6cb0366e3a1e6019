"""A user's process: how soon its HELLO reaches a relay, and how much memory it holds after some rounds."""

import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

import zmq

from benchmarks.market import memory
from protocol.keys import make_keys, read_secret
from protocol.node import RELAY

RELAYMARKET = Path(sys.executable).with_name("relaymarket")
QUIET = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}


def start_user(address, *flags):
    command = RELAYMARKET, "user", "--connect", address, "--name", "ada", "--a", "9", "--b", "0.7", *flags
    return subprocess.Popen(command, **QUIET)


def seconds_to_import():
    start = perf_counter()
    subprocess.run([sys.executable, "-c", "import zmq, msgpack"], check=True)
    return perf_counter() - start


def seconds_to_hello(keys):
    with zmq.Context() as context, context.socket(zmq.ROUTER) as relay:
        relay.rcvtimeo = 30_000
        if keys:
            relay.curve_secretkey, relay.curve_server = read_secret(keys, RELAY).curve_secret.encode(), True
        port, start = relay.bind_to_random_port("tcp://127.0.0.1"), perf_counter()
        with start_user(f"127.0.0.1:{port}", *["--keys", keys] * bool(keys)) as user:
            relay.recv_multipart()
            user.kill()
            return perf_counter() - start


def megabytes(keys):
    flags = "--power", "10", "--bind", "127.0.0.1:0", "--interval", "0", "--keys", keys
    with subprocess.Popen([RELAYMARKET, "relay", *flags], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as relay:
        address = next(word for word in relay.stderr.readline().decode().split() if word.startswith("tcp://"))
        with start_user(address.rstrip(","), "--keys", keys, "--receipts", keys / "receipts") as user:
            for _ in range(2000):
                user.stdout.readline()
            peak = memory("VmHWM", user.pid)
            user.kill()
        relay.kill()
    return peak


def measure():
    with TemporaryDirectory() as folder:
        make_keys(keys := Path(folder), ["ada"])
        for how, used in ("without", None), ("with", keys):
            ratio = median(seconds_to_hello(used) / seconds_to_import() for _ in range(15))
            yield f"a user {how} keys is ready, over the time to import zmq and msgpack", ratio, "at most 3", ratio <= 3
        peak = megabytes(keys)
        yield "a user's memory with keys and receipts, MB", peak, "under 40", peak < 40
