"""Whole rounds on the air, as `demo --radio` runs them, beside their arithmetic alone."""

import json
import shutil
import subprocess
import sys
from itertools import pairwise
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

TURNS = 5  # Ours and the floor take turns, and the ratio is the median over the turns.
ROUNDS = 200


def floor_milliseconds():
    floor = Path(__file__).with_name("radio_floor.py")
    return float(subprocess.check_output([sys.executable, floor, "3", "4096", "16384"]))


def round_milliseconds(engine):
    """Three users that all buy, each in its own process, with keys, a ledger and receipts."""
    with TemporaryDirectory(dir=".") as folder:  # /tmp may be memory, where a commit costs nothing.
        command = [sys.executable, "-m", "relaymarket", "demo", "strong-links", "--json", "--radio", engine]
        command += ["--rounds", str(ROUNDS), "--out", f"{folder}/run"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as demo:
            arrivals = [(perf_counter(), line) for line in demo.stdout]
    assert demo.returncode == 0 and len(arrivals) == ROUNDS
    assert all(user["delivery"] == "met" for _, line in arrivals for user in json.loads(line)["users"])
    # Rows can reach us in bunches, so time spans of ten rounds.
    return median(1e3 * (later - sooner) / 10 for (sooner, _), (later, _) in pairwise(arrivals[10::10]))


def measure():
    turns = [(floor_milliseconds(), round_milliseconds("numpy")) for _ in range(TURNS)]
    floor, ours = map(median, zip(*turns, strict=True))
    print(f"A round of three users on the air takes {ours:.1f} ms, and its arithmetic alone {floor:.1f} ms.")
    if shutil.which("grcc"):
        print(f"Through GNU Radio it takes {round_milliseconds('gnuradio'):.1f} ms.")
    ratio = median(ours / floor for floor, ours in turns)
    yield "a round of three users on the air, over its arithmetic alone", ratio, "at most 3", ratio <= 3
