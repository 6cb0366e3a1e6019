"""A round's time against the link's delay, between two test hosts. Needs root, vde-switch and vde-wirefilter."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from statistics import mean, median
from tempfile import TemporaryDirectory

from protocol.keys import make_keys
from tests.namespaces import network

DELAYS = 0, 5, 25, 50  # milliseconds, each way
NAMES = [f"user {number}" for number in range(10)]
ROUNDS = 12

# The host's address moves to the tap `near`, which wirefilter joins to the tap `far`, and so to the network.
_REWIRE = """
address flush dev eth0
tuntap add far mode tap
tuntap add near mode tap
link add cable up type bridge
link set eth0 master cable
link set far up master cable
link set near up
address add {address}/24 dev near
"""


def delay_link(host, milliseconds, folder):
    """The two programs end with the host."""
    host.run("ip", "-batch", "-", input=_REWIRE.format(address=host.address))
    quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "check": True}
    subprocess.run(host.command("vde_switch", "--daemon", "--hub", "--tap", "far", "--sock", folder / "hub"), **quiet)
    wire = f'sleep infinity | wirefilter -v "$0:tap://near" -d {milliseconds}'
    subprocess.run(host.command("setsid", "-f", "sh", "-c", wire, folder / "hub"), **quiet)


def rounds_between(relay, users, keys, negotiate):
    """The relay's rows, without that of the first round, which has no earlier one to start from."""
    address = f"tcp://{relay.address}:{5555 + negotiate}"
    flags = f"--bind={address} --users={len(NAMES)} --rounds={ROUNDS} --power=100 --price=0.5x --interval=0 --json"
    sell = "-m", "relaymarket", "relay", "--keys", keys, *flags.split(), *["--negotiate"] * negotiate
    arguments = f"{address!r}, {NAMES}, Path({str(keys)!r}), dict(negotiate={negotiate})"
    buy = "-c", f"from benchmarks.market import Path, stay; stay({arguments})"
    with subprocess.Popen(users.command(sys.executable, *buy)):
        return [json.loads(line) for line in relay.run(sys.executable, *sell).splitlines()][1:]


def measure():
    if os.geteuid() or not shutil.which("wirefilter"):
        print("The rounds over a delayed link are left out: they need root, vde-switch and vde-wirefilter.")
        return
    print("delay each way ms  reported ms  negotiated ms  mean steps")
    for delay in DELAYS:
        with TemporaryDirectory() as folder, network("relay", "users") as hosts:
            keys = Path(folder, "keys")
            make_keys(keys, NAMES)
            delay_link(hosts["users"], delay, Path(folder))
            runs = [rounds_between(hosts["relay"], hosts["users"], keys, negotiate) for negotiate in (False, True)]
        reported, negotiated = (1e3 * median(row["seconds"] for row in rows) for rows in runs)
        print(f"{delay:17} {reported:12.0f} {negotiated:14.0f} {mean(len(row['steps']) for row in runs[1]):11.1f}")
    yield from ()
