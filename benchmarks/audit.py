"""`audit` and `report` of a signed run, from start to exit, beside one core verifying that run's signatures."""

import os
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

from nacl.signing import SigningKey

USERS, ROUNDS = 10, 2000
SIGNATURES = ROUNDS * (USERS + 2)  # Each report has one, and the relay signs the PRICE and the seal.
TURNS = 5


def seconds_of(*words):
    began = perf_counter()
    subprocess.run([sys.executable, "-m", "relaymarket", *map(str, words)], check=True, capture_output=True)
    return perf_counter() - began


def seconds_to_verify():
    key = SigningKey.generate()
    signed = [key.sign(os.urandom(160)) for _ in range(100)]  # about as long as a REPORT
    verify = key.verify_key.verify
    began = perf_counter()
    for message in signed * (SIGNATURES // len(signed)):
        verify(message)
    return perf_counter() - began


def measure():
    with TemporaryDirectory() as folder:
        run = Path(folder, "run")
        market = "--users", USERS, "--rounds", ROUNDS, "--price", "0.5x", "--interval", 0, "--deadline", 60
        seconds_of("demo", *market, "--processes", 2, "--json", "--out", run)
        turns = [(seconds_to_verify(), seconds_of("audit", run), seconds_of("report", run)) for _ in range(TURNS)]

    bare, audit, report = map(median, zip(*turns, strict=True))
    print(f"{SIGNATURES:,} signatures take {bare:.2f} s, the audit {audit:.2f} s and the report {report:.2f} s.")
    ratio = median(audit / bare for bare, audit, _ in turns)
    yield f"the audit of {ROUNDS:,} rounds of {USERS} users, over its signatures", ratio, "at most 2", ratio <= 2
    ratio = median(report / audit for _, audit, report in turns)
    yield "the report of that run, over its audit", ratio, "at most 1.3", ratio <= 1.3
