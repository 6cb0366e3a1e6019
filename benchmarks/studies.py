"""`study` and `paper` beside the first release, from start to exit, in turns."""

import json
import math
import subprocess
import sys
from collections.abc import Iterator
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

from benchmarks.release import released_python

TARGET = 0.6
TURNS = 3
WORK = {
    "a study of seven million trials": "study fading --vary relay.power_db=10:40:5 --trials 1000000 --json",
    "paper, with two more studies and figures": "paper --out paper --json",
}


def measure() -> Iterator[tuple[str, float, str, bool]]:
    with released_python() as released:
        for work, command in WORK.items() if released else ():
            turns = []
            for _ in range(TURNS):
                (before, old_rows), (after, new_rows) = (
                    run(python, command) for python in (released, [sys.executable])
                )
                check_same_results(old_rows, new_rows)
                turns.append((before, after))
            before, after = map(median, zip(*turns, strict=True))
            print(f"relaymarket {command}: {after:.1f} s, and the release {before:.1f} s.")
            ratio = median(after / before for before, after in turns)
            yield f"{work}, over the release's time", ratio, f"at most {TARGET}", ratio <= TARGET


def run(python: list[str], command: str) -> tuple[float, list[dict]]:
    with TemporaryDirectory() as folder:
        began = perf_counter()
        printed = subprocess.check_output([*python, "-m", "relaymarket", *command.split()], cwd=folder, text=True)
        return perf_counter() - began, [json.loads(line) for line in printed.splitlines()]


def check_same_results(old_rows: list[dict], new_rows: list[dict]) -> None:
    for old, new in zip(old_rows, new_rows, strict=True):
        for key, value in old.items():
            if not (new[key] == value or (isinstance(value, float) and math.isclose(new[key], value, abs_tol=1e-12))):
                sys.exit(f"{key} is {new[key]}, and was {value} in the release, so this is not the same work.")
