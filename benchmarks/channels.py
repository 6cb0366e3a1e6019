"""Loads each format of channels at a usual size and at ten times that, to see that time and memory keep in step."""

import gzip
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import openpyxl
from scipy.io import savemat

USERS = 10
RELAY = "[relay]\npower = 10\n"
NAMED_USERS = "".join(f'[[users]]\nname = "u{user}"\npower = 1\n' for user in range(USERS))
LOAD = """
import sys, time
from relaymarket.scenario import load
began = time.perf_counter()
load(sys.argv[1])
seconds = time.perf_counter() - began
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]
print(seconds, int(peak) / 1024)
"""


def amplitudes(values):
    parts = np.random.default_rng(0).normal(size=(2, 2, values // USERS, USERS))
    return dict(zip("fg", parts[0] + 1j * parts[1], strict=True))


def write_npz(folder, values):
    np.savez(folder / "links.npz", **amplitudes(values))
    return f'{RELAY}[channels]\nfile = "links.npz"\n{NAMED_USERS}'


def write_mat(folder, values):
    savemat(folder / "links.mat", amplitudes(values))
    return f'{RELAY}[channels]\nfile = "links.mat"\n{NAMED_USERS}'


def write_round_table(folder, rows):
    lines = (f"{row // USERS + 1},u{row % USERS},{1 + row % 97 / 7},{1 + row % 89 / 7}\n" for row in range(rows))
    (folder / "rounds.csv").write_text("round,name,a,b\n" + "".join(lines))
    return f'{RELAY}[channels]\nfile = "rounds.csv"\n'


def write_link_log(folder, rows):
    lines = (f"{row / 10},{row % 50},{row // 50 % 50},{-50 - row % 41}\n" for row in range(rows))
    (folder / "log.csv.gz").write_bytes(gzip.compress(("time,src,dst,rssi\n" + "".join(lines)).encode()))
    trace = '[trace]\nfile = "log.csv.gz"\ntx_power_dbm = 0\nstep_s = 60\n'
    return f'noise_dbm = -100\n{RELAY}node = 2\n{trace}[[users]]\nname = "ada"\npower = 1\nnode = 1\ndestination = 3\n'


def write_workbook(folder, users):
    book = openpyxl.Workbook()
    book.active.append(["name", "a", "b"])
    for user in range(users):
        book.active.append([f"u{user}", 1 + user % 97 / 7, 1 + user % 89 / 7])
    book.save(folder / "users.xlsx")
    return f'users_file = "users.xlsx"\n{RELAY}'


FORMATS = [
    (".npz, values an array", write_npz, 100_000),
    (".mat, values an array", write_mat, 100_000),
    ("a table by round, rows", write_round_table, 50_000),
    ("a gzipped log of links, rows", write_link_log, 100_000),
    ("a workbook, users", write_workbook, 2_000),
]


def seconds_and_megabytes(write, size):
    with TemporaryDirectory() as name:
        scenario = Path(name) / "scenario.toml"
        scenario.write_text(write(scenario.parent, size))
        printed = subprocess.check_output([sys.executable, "-c", LOAD, scenario], stderr=subprocess.DEVNULL)
    return [float(word) for word in printed.split()]


def measure():
    for what, write, size in FORMATS:
        usual, large = seconds_and_megabytes(write, size), seconds_and_megabytes(write, 10 * size)
        print(f"{what}: {size:,} in {usual[0]:.2f} s and {usual[1]:.0f} MiB; ten times as many", end=" ")
        print(f"in {large[0]:.2f} s and {large[1]:.0f} MiB")
        growth = max(large[0] / usual[0], large[1] / usual[1])
        yield f"{what}: the growth of time or memory at ten times the size", growth, "at most 12", growth <= 12
