"""`relaymarket conform --host`, against an sshd in a network namespace that only SSH can reach."""

import subprocess

import pytest
from conformance.altered_nodes import command
from programs import RELAYMARKET, rows

pytestmark = [pytest.mark.long, pytest.mark.needs("root", "sshd", "ssh", "ip", "nft", "unshare")]

CASES = {"relay": "R-ksbs/bargain,R-ledger,R-retire,R-feed/price-and-totals", "user": "U-accept/bargain,U-rejoin"}


DROPBEAR = """
mkdir -p -m 700 /run/board /run/board/.ssh && cp /run/etc/authorized_keys /run/board/.ssh
dropbearconvert openssh dropbear /run/etc/host_key /run/host_key 2>/dev/null
exec dropbear -F -E -P /run/dropbear.pid -r /run/host_key
"""


@pytest.fixture
def board(make_lab, request):
    """Its account is root and sees the machine's files, so that it can run the nodes of this checkout."""
    lab = make_lab(board="umount -l /home /tmp" + getattr(request, "param", ""))
    accounts = lab.folder / "board/etc/passwd"
    others = accounts.read_text().partition("board:")[0]
    home = "/run/board" if hasattr(request, "param") else "/"
    accounts.write_text(f"{others}board:*:0:0::{home}:/bin/bash\n")
    lab.firewall("board", "iifname eth0 tcp dport != 22 drop")
    return lab


def conform(lab, role, *flags, status):
    """The kit runs beside its ssh, since the two meet on the loopback interface."""
    words = lab.controller.command(*RELAYMARKET, "conform", role, "--host=board", "--json", *flags)
    done = subprocess.run(words, env=lab.env, capture_output=True, text=True, timeout=240)
    assert done.returncode == status, done.stdout + done.stderr
    return rows(done.stdout)


@pytest.mark.parametrize("role", ["relay", "user"])
def test_a_node_on_a_host_passes_with_keys_and_nothing_is_left_running(board, role):
    results = conform(board, role, "--only", CASES[role], "--with-keys", "--strict", "--", *RELAYMARKET, role, status=0)
    assert len(results) >= 3 and {result["outcome"] for result in results} == {"passed"}
    board.assert_idle(patience=20)


@pytest.mark.needs("dropbear")
@pytest.mark.parametrize("board", [DROPBEAR], ids=["dropbear"], indirect=True)
@pytest.mark.parametrize("role", ["relay", "user"])
def test_a_node_passes_though_dropbear_has_one_process_group_and_never_closes_a_tunnel(board, role):
    results = conform(board, role, "--only", CASES[role], "--with-keys", "--", *RELAYMARKET, role, status=0)
    assert len(results) >= 3 and {result["outcome"] for result in results} == {"passed"}
    assert not [words for words in board.processes().values() if role in words]


def test_the_host_may_be_named_in_a_config_file_of_its_own(board, tmp_path):
    (tmp_path / "config").write_text(board.ssh_config.read_text())
    board.ssh_config.write_text("")
    flags = "--only", "U-accept/bargain", "--with-keys", "--ssh-config", tmp_path / "config"
    [result] = conform(board, "user", *flags, "--", *RELAYMARKET, "user", status=0)
    assert result["outcome"] == "passed"


def test_a_faulty_node_fails_and_its_output_comes_home_whatever_the_ssh_config_asks_for(board):
    with board.ssh_config.open("a") as config:
        config.write(" RequestTTY force\n RemoteCommand tmux attach\n")
    fault = "7/U-check-payment/over"
    [result] = conform(board, "user", "--only", fault, "--", *command("user", fault), status=1)
    assert result["broken"] == "U-check-payment" and "has joined the market" in result["output"]
