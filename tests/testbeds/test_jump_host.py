"""Two hosts behind one jump host, whose connection the user's configuration shares."""

import subprocess
from tempfile import TemporaryDirectory

import pytest
from lab_scenarios import HOST_PYTHON

from relaymarket.testbed.hosts import Host, Hosts

pytestmark = [pytest.mark.slow, pytest.mark.needs("root", "sshd", "ssh", "ip", "nft", "unshare", HOST_PYTHON)]


@pytest.mark.long
@pytest.mark.parametrize(
    ("way", "is_cut_off"),
    [
        ("ProxyJump gate", True),
        ("ProxyJump gate", False),
        ("ProxyJump gate:22,inner@inner", False),
        ("ProxyCommand ssh -W %h:%p gate", False),
    ],
)
def test_ending_a_host_leaves_the_other_connected(make_lab, monkeypatch, way, is_cut_off):
    lab = make_lab(gate="", inner="", north="", south="")
    monkeypatch.setenv("PATH", lab.env["PATH"])
    with TemporaryDirectory(dir="/tmp") as sockets:
        shared = f"Host north south\n {way}\nHost gate\n ControlMaster auto\n ControlPath {sockets}/gate\n"
        lab.ssh_config.write_text(shared + lab.ssh_config.read_text())
        north, south = (Host(name, "lab", None, None, 60) for name in ("north", "south"))
        with Hosts([north, south]):
            north.look()
            south.look()
            if is_cut_off:
                lab.firewall("north", "tcp dport 22 drop")
            north.kill()
            north.close()
            assert not south.processes[0].ends_within(1)
            south.look()
            assert len(south.processes) == 1
    assert str(lab.ssh_config) not in subprocess.check_output(["ps", "axww"], text=True), "an ssh lives on"
