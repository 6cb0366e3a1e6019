import os
import shlex
import shutil
import signal
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from lab_scenarios import HOST_PYTHON
from namespaces import network
from programs import PATIENCE, rows

# Long enough that no socket in it could be named, and unsafe in any command line or supervisord.conf.
HOME = "/home/the lab's 100% shared; disk/" + "deep/" * 18 + "{name}"

# Runs in a mount namespace of its own, so the account, its home and all the mounts exist for this sshd alone.
BOOT = """
set -e
mount -t tmpfs none /run && mkdir -m 755 /run/sshd /run/etc && mount --bind etc /run/etc
mount -t tmpfs -o mode=755 none /home && (umask 022 && mkdir -p "$1") && mount --bind home "$1"
mount --bind etc/passwd /etc/passwd
library=$("$4" -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')
for unwanted in "$library"/ensurepip "$library"/venv "$library"/site-packages /usr/lib/python3/dist-packages /tmp; do
    if [ -d "$unwanted" ]; then mount -t tmpfs none "$unwanted"; fi
done
cd /
eval "$2"
exec "$3" -D -e -f /run/etc/sshd_config
"""
SSHD_CONFIG = """
HostKey /run/etc/host_key
AuthorizedKeysFile /run/etc/authorized_keys
ListenAddress 0.0.0.0
PidFile none
StrictModes no
UsePAM no
"""


def make_key(path):
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path], check=True)
    return path.with_suffix(".pub").read_text()


class Lab:
    """Machines with a real sshd, an unprivileged account, a Python without pip, and no route out."""

    def __init__(self, stack, folder, env, faults):
        self.folder, self.env = folder, env
        self.hosts = stack.enter_context(network("controller", *faults))
        self.ssh_config, self.known_hosts = folder / "ssh_config", folder / "known_hosts"
        (folder / "bin").mkdir(parents=True)
        self.controller = self.hosts.pop("controller")
        ssh = self.controller.command(shutil.which("ssh"), "-F", self.ssh_config)
        (folder / "bin/ssh").write_text(f'#!/bin/sh\nexec {shlex.join(ssh)} "$@"\n')
        (folder / "bin/ssh").chmod(0o755)
        env["PATH"] = f"{folder / 'bin'}:{env['PATH']}"
        self._public_key = make_key(folder / "key")
        self._stack, self._faults, self._sshds = stack, faults, {}
        for uid, name in enumerate(faults, 61001):
            self._make_account(name, uid)
            self.boot(name)
        self.known_hosts.write_text(
            "".join(
                f"{host.address} {(folder / name / 'etc/host_key.pub').read_text()}"
                for name, host in self.hosts.items()
            )
        )
        self.ssh_config.write_text(
            "".join(f"Host {name}\n HostName {host.address}\n User {name}\n" for name, host in self.hosts.items())
            + f"Host *\n IdentityFile {folder / 'key'}\n IdentitiesOnly yes\n UserKnownHostsFile {self.known_hosts}\n"
        )

    def _make_account(self, name, uid):
        etc, home = self.folder / name / "etc", HOME.format(name=name)
        etc.mkdir(mode=0o755, parents=True)
        self.home(name).mkdir()
        os.chown(self.home(name), uid, uid)
        make_key(etc / "host_key")
        accounts = (
            f"root:*:0:0::/:/bin/sh\nsshd:*:100:65534::/run/sshd:/bin/false\n{name}:*:{uid}:{uid}::{home}:/bin/bash\n"
        )
        for file, text in ("passwd", accounts), ("authorized_keys", self._public_key), ("sshd_config", SSHD_CONFIG):
            (etc / file).write_text(text)
            (etc / file).chmod(0o644)

    def boot(self, name):
        arguments = [HOME.format(name=name), self._faults[name], shutil.which("sshd"), HOST_PYTHON]
        boot = self.hosts[name].command("unshare", "--mount", "sh", "-c", BOOT, "boot", *arguments)
        sshd = subprocess.Popen(boot, cwd=self.folder / name, stderr=subprocess.PIPE, text=True)
        self._stack.enter_context(sshd)
        self._stack.callback(sshd.kill)
        said = sshd.stderr.readline()
        assert "listening" in said or "Not backgrounding" in said, said  # The second is Dropbear's.
        self._sshds[name] = sshd.pid

    def power_off(self, name):
        """Every process is frozen first, so that none can react to the death of another."""
        while pids := self.hosts[name].processes():
            for number in signal.SIGSTOP, signal.SIGKILL:
                for pid in pids:
                    with suppress(ProcessLookupError):
                        os.kill(pid, number)

    def ssh(self, name, command):
        return subprocess.check_output([self.folder / "bin/ssh", name, command], text=True, timeout=PATIENCE)

    def deployment_on(self, name):
        """The deployment's folder, as that host sees it."""
        home = Path(f"/proc/{self._sshds[name]}/root{HOME.format(name=name)}")
        [folder] = home.glob(".relaymarket/lab-*")
        return folder

    def home(self, name):
        return self.folder / name / "home"

    def processes(self):
        """Whatever runs on any host, except its listening sshd."""
        return {
            pid: arguments
            for name, host in self.hosts.items()
            for pid, arguments in host.processes().items()
            if pid != self._sshds[name]
        }

    def assert_idle(self, patience=5):
        """A session's sshd ends a moment after its client, and is the only thing that is waited for."""
        assert all(words[0].startswith("sshd") for words in self.processes().values() if words), self.processes()
        give_up = time.monotonic() + patience
        while self.processes() and time.monotonic() < give_up:
            time.sleep(0.05)
        assert not self.processes()

    def firewall(self, name, rule):
        chain = f"chain input {{ type filter hook input priority 0; {rule}; }}"
        self.hosts[name].run("nft", "-f", "-", input=f"table ip firewall {{\n{chain}\n}}\n")

    def files(self):
        return [path for name in self.hosts for path in self.home(name).iterdir()]

    def assert_only_libraries_are_left(self):
        self.assert_idle()
        assert {path.name for name in self.hosts for path in self.home(name).glob(".relaymarket/*")} == {"libraries"}


@pytest.fixture
def env(tmp_path, tmp_path_factory):
    """For a controller that remembers nothing, and downloads nothing."""
    folders = {"XDG_STATE_HOME": tmp_path / "state", "XDG_CACHE_HOME": tmp_path_factory.getbasetemp() / "testbed-cache"}
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("ANSIBLE_SSH_")}
    return {**inherited, **{name: str(path) for name, path in folders.items()}, "PIP_NO_INDEX": "1"}


@pytest.fixture
def make_lab(tmp_path, env):
    """make_lab(name=FAULT, ...): a fault is a shell command, run before that host's sshd starts."""
    with ExitStack() as stack:
        yield lambda **faults: Lab(stack, tmp_path / "lab", env, faults)


@pytest.fixture
def testbed(cli, env):
    """Runs `relaymarket testbed COMMAND lab.toml FLAGS`."""
    return lambda command, *flags, **options: cli("testbed", command, "lab.toml", *flags, env=env, **options)


@pytest.fixture
def await_status(testbed):
    """Asks for the nodes' rows, by name, until they pass a test."""

    def wait(fits):
        give_up = time.monotonic() + PATIENCE
        while not fits(nodes := {row["name"]: row for row in rows(testbed("status", "--json").stdout)}):
            assert time.monotonic() < give_up, nodes
            time.sleep(0.5)
        return nodes

    return wait
