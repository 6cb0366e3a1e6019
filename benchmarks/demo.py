"""A round as people run it: `relaymarket demo --out`, with its ledger, its receipts and its printed tables."""

import subprocess
import sys
from itertools import pairwise
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.rounds import ROUNDS, TURNS
from benchmarks.user_process import RELAYMARKET
from relay_node.ledger.reader import LedgerReader
from relaymarket.results.folder import RunFolder

USERS = 100


def bare_round():
    floor = Path(__file__).with_name("zmq_floor.py")
    return float(subprocess.check_output([sys.executable, floor, str(USERS), "2", str(ROUNDS[USERS])]))


def demo_round(*flags):
    """The median milliseconds from one commit to the next."""
    with TemporaryDirectory(dir=".") as folder:  # not in /tmp, which may be memory, where a commit costs nothing
        run = Path(folder, "run")
        command = f"demo --users {USERS} --processes 2 --interval 0 --rounds {ROUNDS[USERS]}".split()
        subprocess.run([RELAYMARKET, *command, "--out", run, *flags], check=True, capture_output=True)
        with LedgerReader(RunFolder(run).ledger) as ledger:
            records = list(ledger.rounds())
    assert all(sum(user.verdict == "accepted" for user in record.users) == USERS for record in records)
    return 1e3 * median(later.time - sooner.time for sooner, later in pairwise(records))


def measure():
    # What is compared runs back to back, since a machine's speed drifts.
    turns = [(demo_round("--insecure"), bare_round(), demo_round()) for _ in range(TURNS)]
    plain, bare, keyed = zip(*turns, strict=True)
    print(f"A demo's round takes {median(plain):.1f} ms, or {median(keyed):.1f} with keys. Bare: {median(bare):.2f}.")
    for how, ours, most in ("without", plain, 3), ("with", keyed, 6):
        ratio = median(mine / other for mine, other in zip(ours, bare, strict=True))
        yield (
            f"a demo's round of {USERS} users {how} keys, over the bare round",
            ratio,
            f"at most {most}",
            ratio <= most,
        )
