"""Runs a real relay with its ledger, and its users in other processes, and records what each round took."""

import logging
import multiprocessing
import random
import socket
import sqlite3
import struct
from array import array
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, suppress
from itertools import count, pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event
from time import perf_counter
from typing import NamedTuple

from protocol.keys import make_keys
from protocol.terms import Terms
from user_node.channel import Channel
from user_node.host import UserHost

SPAWN = multiprocessing.get_context("spawn")

logging.disable()  # a thousand users that start at once each say that they are waiting


class Run(NamedTuple):
    milliseconds: list[float]  # from one round's SETTLE to the next one's
    megabytes: list[float]  # the relay's memory after every hundredth of the run
    peak_megabytes: float
    ledger_bytes: float  # a user and round
    wire_bytes: float  # a user and round, both ways, without TCP's own headers
    names: int  # that took part in any round


def memory(field, process="self"):
    return int(Path(f"/proc/{process}/status").read_text().partition(f"{field}:")[2].split()[0]) * 1024 / 1e6


def bytes_carried():
    """By all of this process's TCP connections, as the kernel counts them."""
    total = 0
    for path in Path("/proc/self/fd").iterdir():
        with suppress(OSError), socket.fromfd(int(path.name), socket.AF_INET, socket.SOCK_STREAM) as connection:
            total += sum(struct.unpack("120x2Q", connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 136)))
    return total


def fading(name):
    """Rayleigh channels at 10 dB, drawn beforehand: a radio's measuring is no part of the round."""
    draw = random.Random(name).expovariate
    channels = [Channel.from_gains(10, draw(1), draw(1)) for _ in range(17)]
    return lambda round: channels[round % len(channels)]


def stay(address, names, keys, terms):
    with UserHost(address, 60, keys, len(names), Terms(price=None, **terms)) as host:
        for name in names:
            host.add(name, fading(name))
        assert host.serve() == 0


def come_and_go(address):
    """One visitor after another, each under a new name."""
    for number in count():
        stop, name = Event(), f"visitor {number}"
        with UserHost(address, 1, None) as host:
            host.add(name, fading(name), on_settlement=lambda _, stop=stop: stop.set())
            host.serve(stop)


def _be_relay(users, rounds, keyed, visitors, terms):
    from relay_node.server import RelayServer
    from relay_node.settings import Settings

    def on_round(record):
        times[record.round - 1] = perf_counter()
        assert sum(user.verdict == "accepted" for user in record.users) >= users
        if record.round % max(1, rounds // 100) == 0:
            megabytes.append(memory("VmRSS"))
        if record.round in (1, rounds):
            carried.append(bytes_carried())
        if record.round == 1 and visitors:  # any sooner, and one could be taken for a user that stays
            hosts.append(SPAWN.Process(target=come_and_go, args=(address,)))
            hosts[-1].start()

    names = [f"user {number}" for number in range(users)]
    times, megabytes, carried = array("d", [0]) * rounds, [], []
    with TemporaryDirectory(dir=".") as folder:  # not in /tmp, which may be memory, where a commit costs nothing
        keys, ledger = Path(folder, "keys") if keyed else None, Path(folder, "ledger.sqlite")
        if keys:
            make_keys(keys, names)
        market = {"power": 100, "price": "0.5x", "users": users, "rounds": rounds, "interval": 0, "deadline": 30}
        with RelayServer(
            Settings.pick(market | {"bind": "tcp://127.0.0.1:0", "ledger": ledger, "keys": keys, **terms})
        ) as server:
            address = str(server.address)
            hosts = [SPAWN.Process(target=stay, args=(address, names[first::2], keys, terms)) for first in range(2)]
            for host in hosts:
                host.start()
            try:
                server.serve(on_round)
            finally:
                for host in hosts:
                    host.kill()
                    host.join()
        peak, stored = memory("VmHWM"), ledger.stat().st_size / rounds / users
        with closing(sqlite3.connect(ledger)) as db:
            [(seen,)] = db.execute("SELECT count(DISTINCT name) FROM entries")
    milliseconds = [1e3 * (later - sooner) for sooner, later in pairwise(times[1:])]
    return Run(milliseconds, megabytes, peak, stored, (carried[1] - carried[0]) / (rounds - 1) / users, seen)


def run_market(users, rounds, keyed=False, visitors=False, **terms):
    """The relay gets a fresh process, so that its memory is its own."""
    with ProcessPoolExecutor(1, SPAWN) as pool:
        return pool.submit(_be_relay, users, rounds, keyed, visitors, terms).result()
