"""Kills and stops the processes of a signed market at random, and then accounts for every charge.

`python -m benchmarks.kills COUNT [SEED]` runs a soak of another size.
"""

import json
import random
import socket
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path
from signal import SIGINT, SIGKILL, SIGTERM
from tempfile import TemporaryDirectory
from time import monotonic, sleep

from protocol.keys import make_keys
from relay_node.ledger.reader import LedgerReader
from relaymarket.results.audit.run import Audit
from relaymarket.results.folder import RunFolder

KILLS = 1000
USERS = {"ada": (9, 0.7), "ben": (4, 0.9), "cleo": (6, 0.8)}  # a and b
STILL_STARTING = 0.1  # This share of the signals hits a process that may not have traded yet.
PATIENCE = 60  # seconds


class Node:
    """One node through all its lives. What they print goes to one file."""

    def __init__(self, folder, name, *words):
        self.name, self.words = name, list(words)
        self.output, self._log = folder.logs / f"{name}.jsonl", folder.logs / f"{name}.log"

    def start(self, *more):
        command = [sys.executable, "-m", "relaymarket", *map(str, [*self.words, *more]), "--json"]
        with self.output.open("a") as output, self._log.open("a") as log:
            self._printed = output.tell()
            self.process = subprocess.Popen(command, stdout=output, stderr=log)

    def wait_for_a_round(self):
        give_up = monotonic() + PATIENCE
        while self.output.stat().st_size == self._printed:
            if self.process.poll() is not None or monotonic() > give_up:
                raise RuntimeError(f"{self.name} does not trade. Its log ends:\n{self._log.read_text()[-2000:]}")
            sleep(0.002)

    def stop(self, signal):
        self.process.send_signal(signal)
        return self.process.wait(PATIENCE)


def free_address():
    """Below the ports that the kernel hands out, so that it stays free while the relay is down."""
    for port in random.sample(range(10_000, 20_000), 100):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return f"tcp://127.0.0.1:{port}"
    raise RuntimeError("no port is free")


def play(folder, kills, seed):
    """Returns how many of the stops did not end with the status 130."""
    draw, address = random.Random(seed), free_address()
    make_keys(folder.keys, USERS)
    terms = "--power", 10, "--price", "0.5x", "--interval", 0, "--deadline", 0.5
    relay = Node(folder, "relay", "relay", "--bind", address, "--keys", folder.keys, "--ledger", folder.ledger, *terms)
    users = [Node(folder, name, "user", "--name", name, "--a", a, "--b", b) for name, (a, b) in USERS.items()]
    for user in users:
        user.words += "--connect", address, "--keys", folder.keys, "--receipts", folder.receipts_of(user.name)

    unclean = 0
    with ExitStack() as stack:
        for node in relay, *users:
            node.start()
            stack.callback(node.stop, SIGKILL)
        for _ in range(kills):
            node, signal = draw.choice([relay, draw.choice(users)]), draw.choice([SIGKILL, SIGTERM, SIGINT])
            if is_trading := draw.random() > STILL_STARTING:
                node.wait_for_a_round()
            sleep(draw.uniform(0, 0.03))
            status = node.stop(signal)
            unclean += is_trading and signal != SIGKILL and status != 130
            node.start()

        # The run gets a proper end, so that each user can collect its last settlements.
        for node in relay, *users:
            node.wait_for_a_round()
        relay.stop(SIGTERM)
        with LedgerReader(folder.ledger) as ledger:
            relay.start("--users", len(users), "--rounds", ledger.last_number() + 5)
        for node in relay, *users:
            unclean += node.process.wait(PATIENCE) != 0
    return unclean


def charges_in(path, name):
    """In a user's receipts, or in what it printed."""
    lines = map(json.loads, path.read_text().splitlines())
    return Counter((name, line["round"], line["payment"]) for line in lines if line.get("verdict") == "accepted")


def measure(kills=KILLS, seed=0):
    with TemporaryDirectory(dir=".") as scratch:  # not in /tmp, which may be memory, where a commit costs nothing
        folder = RunFolder.create(Path(scratch, "run"))
        unclean = play(folder, kills, seed)
        with LedgerReader(folder.ledger) as ledger:
            entries = ((record.round, entry) for record in ledger.rounds() for entry in record.users)
            charged = Counter((e.name, number, e.payment) for number, e in entries if e.verdict == "accepted")
        kept = sum((charges_in(folder.receipts_of(name), name) for name in USERS), Counter())
        printed = sum((charges_in(folder.logs / f"{name}.jsonl", name) for name in USERS), Counter())
        audit = Audit(folder)
        findings = len(list(audit.findings())) + audit.unsupported.total()

    print(f"{kills:,} kills and stops hit {audit.rounds:,} rounds with {charged.total():,} charges.")
    for work, count in (
        ("charges that their user's receipts lack or repeat", ((charged - kept) + (kept - charged)).total()),
        ("charges that their user never printed", (charged - printed).total()),
        ("charges that their user printed twice, or that the ledger lacks", (printed - charged).total()),
        ("stops that did not end cleanly", unclean),
        ("findings of the audit, and charges that it saw no receipt for", findings),
    ):
        yield work, count, "none", count == 0


if __name__ == "__main__":
    for work, count, *_ in measure(*map(int, sys.argv[1:])):
        print(f"{count:6}  {work}")
