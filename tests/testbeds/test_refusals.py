"""What is wrong is said before any host is changed. Here `ssh` is a stand-in that runs commands in a local folder."""

import socket
import subprocess
import sys

import pytest

from protocol.errors import BadInput
from relaymarket.testbed.addresses import likely_address, listening_address, stated_address
from relaymarket.testbed.deployment import sole_controller

SSH = """#!/bin/sh
while [ $# -gt 2 ]; do shift; done
echo "$1" >> "$HOMES/called"
cd "$HOMES/$1" 2>/dev/null || { echo "ssh: connect to host $1 port 22: No route to host" >&2; exit 255; }
echo "Welcome to $1"
HOME=$PWD exec sh -c "$2"
"""


@pytest.fixture
def testbed(cli, env, tmp_path):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/ssh").write_text(SSH)
    (tmp_path / "bin/ssh").chmod(0o755)
    env |= {"PATH": f"{tmp_path / 'bin'}:{env['PATH']}", "HOMES": str(tmp_path)}

    def refused(*arguments, hosts=("one", "two"), address="127.0.0.1", status=2):
        users = [
            f"[[users]]\nname = 'u{n}'\na = 1\nb = 1\n" + (f"host = '{host}'\n" if host else "")
            for n, host in enumerate(hosts[1:])
        ]
        relay = f"[relay]\npower = 1\nhost = '{hosts[0]}'\naddress = '{address}'\n"
        (tmp_path / "lab.toml").write_text(relay + "".join(users))
        return cli("testbed", arguments[0], "lab.toml", *arguments[1:], env=env, status=status).stderr

    return refused


@pytest.mark.slow
@pytest.mark.needs("/usr/bin/python3")
def test_an_old_python_runs_the_agent_but_no_node(testbed, tmp_path):
    version = subprocess.check_output(["/usr/bin/python3", "-c", "import sys; print(sys.version_info[1])"])
    if not 10 <= int(version) < 14:
        pytest.skip("needs a system whose own Python is 3.10 to 3.13")
    (tmp_path / "old").mkdir()
    said = testbed("up", "--python", "/usr/bin/python3", hosts=("old", "old"))
    assert f"old: its CPython 3.{int(version)}." in said
    assert "is too old. Install Python 3.14 or newer" in said


@pytest.mark.slow
def test_every_hosts_problem_is_reported_at_once(testbed, tmp_path):
    for host in "busy", "bare", "blocked":
        (tmp_path / host).mkdir()
    (tmp_path / "blocked/.relaymarket").write_text("a file")
    strange = "/no/{{ 6 * 7 }} $(touch made);'python"
    with socket.create_server(("127.0.0.1", 0)) as taken:
        said = testbed(
            *("up", "--python", sys.executable, "--python", f"bare={strange}"),
            hosts=("busy", "bare", "blocked", "away"),
            address=f"127.0.0.1:{taken.getsockname()[1]}",
            status=3,
        )
    problems = dict(line.strip().split(": ", 1) for line in said.splitlines() if line.startswith("  "))
    assert "cannot listen on port" in problems["busy"]
    assert f"no Python 3.14 or newer as {strange}" in problems["bare"]
    assert "cannot be written" in problems["blocked"]
    assert "No route to host" in problems["away"]
    assert not [*(tmp_path / "busy").iterdir(), *(tmp_path / "bare").iterdir()]


@pytest.mark.long
def test_bad_input_reaches_no_host(testbed, tmp_path):
    codes = ["-oProxyCommand=id", "a;id", "{{ 1 }}", "$(id)", "a b"]
    said = testbed("up", hosts=["one", *codes])
    assert all(repr(code) in said for code in codes)
    assert "no `host` for the user u1" in testbed("status", hosts=["one", "two", None])
    assert "already holds something" in testbed("run", "--out", "bin")
    assert "not one of the hosts" in testbed("up", "--python", "three=python3")
    assert "--deadline" in testbed("run", "--deadline", "nan")
    assert not (tmp_path / "called").exists()


@pytest.mark.slow
def test_a_bad_rule_or_a_bad_last_value_of_a_series_reaches_no_host(testbed, tmp_path):
    assert "gone.py: No such file" in testbed("up", "--price", "gone.py:mine")
    assert "relay.power" in testbed("run", "--vary", "relay.power=1,2,-3")
    assert "another flag sets that key" in testbed("run", "--vary", "relay.price=1,2", "--price", "3")
    assert not (tmp_path / "called").exists()


def test_the_variables_of_the_first_release_still_reach_ssh(testbed, env, tmp_path):
    (tmp_path / "my-ssh").write_text('#!/bin/sh\necho "$@" > "$HOMES/words"\nexit 255\n')
    (tmp_path / "my-ssh").chmod(0o755)
    env |= {"ANSIBLE_SSH_EXECUTABLE": str(tmp_path / "my-ssh"), "ANSIBLE_SSH_COMMON_ARGS": "-J 'gate way'"}
    testbed("status", hosts=["one", "one"], status=3)
    assert "-J gate way" in (tmp_path / "words").read_text()


def test_one_controller_at_a_time(testbed, env, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", env["XDG_STATE_HOME"])
    with sole_controller(tmp_path / "lab.toml"):
        assert "is at work" in testbed("down")


def test_a_missing_extra_is_explained():
    without = "import sys; sys.modules['supervisor'] = None; from relaymarket.__main__ import main; main()"
    done = subprocess.run([sys.executable, "-c", without, "testbed", "up", "lab.toml"], capture_output=True, text=True)
    assert done.returncode == 2
    assert "lacks supervisor" in done.stderr
    assert "pip install '.[testbed]'" in done.stderr


@pytest.mark.parametrize(
    ("text", "connect", "bind"),
    [
        ("relay.lab", "tcp://relay.lab:5555", "tcp://0.0.0.0:5555"),
        ("192.0.2.1:7000", "tcp://192.0.2.1:7000", "tcp://0.0.0.0:7000"),
        ("tcp://localhost:7000", "tcp://localhost:7000", "tcp://127.0.0.1:7000"),
        ("2001:db8::1", "tcp://[2001:db8::1]:5555", "tcp://[::]:5555"),
        ("[::1]", "tcp://[::1]:5555", "tcp://[::1]:5555"),
        ("tcp://[2001:db8::1]:7000", "tcp://[2001:db8::1]:7000", "tcp://[::]:7000"),
    ],
)
def test_the_relays_address(text, connect, bind):
    assert (str(stated_address(text)), str(listening_address(stated_address(text)))) == (connect, bind)


@pytest.mark.parametrize(
    "text", ["0.0.0.0", "*:5555", "::", "relay:0", "relay:70000", "udp://relay:1", "a b", "relay:"]
)
def test_an_address_that_nobody_could_connect_to(text):
    with pytest.raises(BadInput, match="no user can connect"):
        stated_address(text)


def test_without_an_address_the_relay_is_where_ssh_found_it():
    assert likely_address("alias", "192.0.2.1").host == "192.0.2.1"
    assert likely_address("me@relay.lab", "UNKNOWN").host == "relay.lab"
    assert likely_address("ssh://me@relay.lab:2222", None).host == "relay.lab"
