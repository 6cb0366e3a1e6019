import os
import shlex
import shutil
import subprocess
import time
from contextlib import ExitStack

import pytest
from namespaces import network

# Long enough that no socket in it could be named, and unsafe in any command line or supervisord.conf.
HOME = "/home/the lab's 100% shared; disk/" + "deep/" * 18 + "{name}"

# Runs in a mount namespace of its own, so the account, its home and all the mounts exist for this sshd alone.
BOOT = """
set -e
mount -t tmpfs none /run && mkdir -m 755 /run/sshd /run/etc && mount --bind etc /run/etc
mount -t tmpfs -o mode=755 none /home && (umask 022 && mkdir -p "$1") && mount --bind home "$1"
mount --bind etc/passwd /etc/passwd
for unwanted in /usr/lib/python3*/ensurepip /usr/lib/python3*/venv /usr/lib/python3/dist-packages /tmp; do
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
    """Machines with a real sshd, an unprivileged account, the system's Python without pip, and no route out."""

    def __init__(self, stack, folder, env, faults):
        self.folder, self.env = folder, env
        self.hosts = stack.enter_context(network("controller", *faults))
        self.ssh_config, self.known_hosts = folder / "ssh_config", folder / "known_hosts"
        (folder / "bin").mkdir(parents=True)
        ssh = self.hosts.pop("controller").command(shutil.which("ssh"), "-F", self.ssh_config)
        (folder / "bin/ssh").write_text(f'#!/bin/sh\nexec {shlex.join(ssh)} "$@"\n')
        (folder / "bin/ssh").chmod(0o755)
        env["PATH"] = f"{folder / 'bin'}:{env['PATH']}"
        self._public_key = make_key(folder / "key")
        self._sshds = {name: self._boot(stack, name, uid, faults[name]) for uid, name in enumerate(faults, 61001)}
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

    def _boot(self, stack, name, uid, fault):
        etc, home = self.folder / name / "etc", HOME.format(name=name)
        etc.mkdir(mode=0o755, parents=True)
        self.home(name).mkdir()
        os.chown(self.home(name), uid, uid)
        make_key(etc / "host_key")
        accounts = (
            f"root:*:0:0::/:/bin/sh\nsshd:*:100:65534::/run/sshd:/bin/false\n{name}:*:{uid}:{uid}::{home}:/bin/sh\n"
        )
        for file, text in ("passwd", accounts), ("authorized_keys", self._public_key), ("sshd_config", SSHD_CONFIG):
            (etc / file).write_text(text)
            (etc / file).chmod(0o644)
        boot = self.hosts[name].command(
            "unshare", "--mount", "sh", "-c", BOOT, "boot", home, fault, shutil.which("sshd")
        )
        sshd = stack.enter_context(subprocess.Popen(boot, cwd=etc.parent, stderr=subprocess.PIPE, text=True))
        stack.callback(sshd.kill)
        assert "listening" in (said := sshd.stderr.readline()), said
        return sshd.pid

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


@pytest.fixture
def env(tmp_path, tmp_path_factory):
    """For a controller that remembers nothing, and downloads nothing."""
    folders = {"XDG_STATE_HOME": tmp_path / "state", "XDG_CACHE_HOME": tmp_path_factory.getbasetemp() / "testbed-cache"}
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("ANSIBLE_")}
    return {**inherited, **{name: str(path) for name, path in folders.items()}, "PIP_NO_INDEX": "1"}


@pytest.fixture
def make_lab(tmp_path, env):
    """make_lab(name=FAULT, ...): a fault is a shell command, run before that host's sshd starts."""
    with ExitStack() as stack:
        yield lambda **faults: Lab(stack, tmp_path / "lab", env, faults)
