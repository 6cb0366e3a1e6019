"""Test hosts: network namespaces on one bridge, with no route out. Needs root, iproute2 and util-linux.

    with network("relay", "user") as hosts:
        subprocess.Popen(hosts["relay"].command(*RELAYMARKET, "relay", ...))
        hosts["user"].run("nft", "-f", "-", input=rules)

The namespaces have no names, so tests that run together cannot collide, and the bridge lies in one of its own, so the
machine's network never changes. Each is held by a process that ends with the test's, even if that one is killed.
"""

import os
import signal
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Host:
    holder: int
    address: str  # of its one interface, eth0

    def command(self, *argv):
        """A command line that becomes argv on this host, under the same process id. Files are the machine's."""
        return ["nsenter", f"--net=/proc/{self.holder}/ns/net", *map(str, argv)]

    def run(self, *argv, input=None):
        done = subprocess.run(self.command(*argv), input=input, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, f"{argv}: {done.stderr}"
        return done.stdout

    def processes(self):
        """The id and arguments of every process on this host."""
        here = Path(f"/proc/{self.holder}/ns/net").readlink()
        found = {}
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if (process / "ns/net").readlink() == here and int(process.name) != self.holder:
                    found[int(process.name)] = os.fsdecode((process / "cmdline").read_bytes()).split("\0")[:-1]
        return found


@contextmanager
def _namespace(address):
    hold = ["unshare", "--net", "sh", "-c", "ip link set lo up && echo made && exec cat"]
    with subprocess.Popen(hold, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"made\n", "cannot make a network namespace"
        host = Host(holder.pid, address)
        try:
            yield host
        finally:
            give_up = time.monotonic() + 10
            while (left := host.processes()) and time.monotonic() < give_up:
                for pid in left:
                    with suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)
            holder.kill()


@contextmanager
def network(*names):
    """A Host for each name, at 10.77.0.1, 10.77.0.2 and so on. Whatever still runs on them at the end is killed."""
    with ExitStack() as stack:
        switch = stack.enter_context(_namespace(""))
        switch.run("ip", "link", "add", "switch", "up", "type", "bridge")
        hosts = {}
        for number, name in enumerate(names, 1):
            host = hosts[name] = stack.enter_context(_namespace(f"10.77.0.{number}"))
            cable = f"link add port{number} up master switch type veth peer name eth0 netns {host.holder}"
            switch.run("ip", *cable.split())
            host.run("ip", "-batch", "-", input=f"address add {host.address}/24 dev eth0\nlink set eth0 up\n")
        yield hosts
