"""The whole testbed, on hosts that are network namespaces with a real sshd each."""

import json
import os
import random
import signal
import subprocess

import pytest
from lab_scenarios import FADING, HEALTHY, ON_SSH_HOSTS, assert_as_solved, is_whole, users
from programs import RELAYMARKET, rows

pytestmark = ON_SSH_HOSTS

ODD_NAME = "-Zoë {{ 6*7 }} $(touch made); 100%(x)s '\"/.."
TRACE = """
noise_dbm = -100
[relay]
host = "hub"
address = "{address}"
node = 0
power_dbm = 0
[trace]
file = "walk.k7"
tx_power_dbm = 0
channel = 11
step_s = 60
[defaults]
power_dbm = 0
"""


def write_trace(path, minutes):
    """Nodes 1 to 3 send to nodes 4 to 6, through node 0."""
    rng = random.Random(3)
    lines = ['{"location": "test", "node_count": 7}', "datetime,src,dst,channel,mean_rssi,pdr,tx_count"]
    for minute in range(minutes):
        for source, destination in (1, 0), (2, 0), (3, 0), (0, 4), (0, 5), (0, 6):
            lines.append(f"2020-01-01 00:{minute:02}:00,{source},{destination},11,{rng.uniform(-95, -80):.1f},1,100")
    path.write_text("\n".join(lines) + "\n")


@pytest.mark.long
def test_fading_survives_the_death_of_a_user_the_relay_and_the_controller(make_lab, testbed, cli, env, tmp_path):
    lab = make_lab(hub=HEALTHY, north=HEALTHY, south=HEALTHY, west=HEALTHY)
    placed = {"ada": "north", ODD_NAME: "south", "cleo": "south", "observer": "west", "relay": "hub"}
    (tmp_path / "lab.toml").write_text(FADING + users(*({"name": n, "host": host} for n, host in placed.items())))
    first = rows(testbed("up", "--rounds", 3000, "--interval", 0.2, "--json").stdout)
    assert [node["state"] for node in first] == ["running"] * 6
    pids = {(node["role"], node["name"]): node["pid"] for node in first}
    for host in lab.hosts:
        owners = {json.loads(key.read_text())["name"] for key in lab.home(host).rglob("keys/*.key")}
        assert owners == {name for name in placed if placed[name] == host} | ({None} if host == "hub" else set())
        assert not list(lab.home(host).rglob("made"))

    # `run` repeats `up`, which must leave the nodes alone, and then shows the rounds.
    command, scratch = [*RELAYMARKET, "testbed", "run", "lab.toml", "--json"], tmp_path / "scratch"
    scratch.mkdir()
    with subprocess.Popen(
        command, cwd=tmp_path, env={**env, "TMPDIR": str(scratch)}, stdout=subprocess.PIPE, text=True
    ) as controller:
        shown = []

        def await_round(wanted):
            for line in controller.stdout:
                shown.append(json.loads(line))
                if wanted(shown[-1]):
                    return
            pytest.fail("the rounds ended")

        try:
            await_round(bool)
            assert set(pids.values()) <= set(lab.processes())
            for node in ("user", "ada"), ("relay", "relay"):
                os.kill(pids[node], signal.SIGKILL)
                in_flight = rows(testbed("status", "--json").stdout)[0]["round"] + 1
                await_round(lambda row, after=in_flight: row["round"] > after and is_whole(row, 5))
        finally:
            controller.kill()

    [collected] = rows(testbed("collect", "--out", "run", "--json").stdout)
    assert collected["rounds"] > shown[-1]["round"]
    cli("audit", "run")
    assert "ada has joined" in testbed("logs", "--name", "ada").stdout
    assert "deployed already" in testbed("up", "--rounds", 5, status=2).stderr
    now = rows(testbed("status", "--json").stdout)
    assert {node["state"] for node in now} == {"running"}
    assert {(n["role"], n["name"]): n["restarts"] for n in now if n["restarts"]} == {
        ("relay", "relay"): 1,
        ("user", "ada"): 1,
    }

    # Even nodes that have lost their supervisord are stopped. Rounds have passed since `collect`, so all is kept.
    [supervisord] = [pid for pid, words in lab.hosts["south"].processes().items() if "supervisord.conf" in words]
    os.kill(supervisord, signal.SIGKILL)
    assert "nothing is deleted" in testbed("down").stderr
    lab.assert_idle(patience=60)  # the killed controller's connections have to expire
    assert list(lab.home("hub").rglob("ledger.sqlite"))
    assert not list(lab.folder.rglob("keys/*.key"))
    testbed("down", "--out", "run", "--purge")
    lab.assert_idle()
    assert not lab.files()

    assert str(lab.ssh_config) not in subprocess.check_output(["ps", "axww"], text=True), "an ssh lives on"
    cli("audit", "run")
    assert not list((tmp_path / "run").rglob("*.key"))
    ledger = rows(cli("ledger", "run/ledger.sqlite", "--json").stdout)
    assert len(ledger) > collected["rounds"]
    assert shown == ledger[: len(shown)]
    solved = rows(cli("solve", "run/scenario.toml", "--rounds", len(ledger), "--json").stdout)
    for row in filter(lambda row: is_whole(row, 5), ledger):
        assert_as_solved(row, solved[row["round"] - 1])


def test_a_trace_runs_through_a_jump_host_with_one_command(make_lab, testbed, cli, tmp_path):
    lab = make_lab(hub=HEALTHY, north=HEALTHY, south=HEALTHY, west=HEALTHY)
    lab.hosts["hub"].run("ip", "address", "add", "10.77.0.200/24", "dev", "eth0")
    (tmp_path / "jump").write_text(
        "Host south\n ProxyJump north\nHost *\n RequestTTY force\n RemoteCommand top\n" + lab.ssh_config.read_text()
    )
    only_from_north = f"ip saddr != {lab.hosts['north'].address} tcp dport 22 reject"
    lab.firewall("south", only_from_north)
    write_trace(tmp_path / "walk.k7", minutes=8)
    placed = enumerate(["north", "south", "west"], 1)
    tables = ({"name": f"n{node}", "node": node, "destination": node + 3, "host": host} for node, host in placed)
    (tmp_path / "lab.toml").write_text(TRACE.format(address="10.77.0.200:7000") + users(*tables))

    flags = ["--interval", 0, "--deadline", 30, "--ssh-config", "jump"]
    shown = rows(testbed("run", "--out", "run", "--json", *flags).stdout)
    lab.assert_only_libraries_are_left()
    solved = rows(cli("solve", "lab.toml", "--json").stdout)
    assert len({row["price"] for row in solved}) == 8
    for row, expected in zip(shown, solved, strict=True):
        assert_as_solved(row, expected)
    assert shown == rows(cli("ledger", "run/ledger.sqlite", "--json").stdout)
    cli("audit", "run")


@pytest.mark.long
def test_up_finds_every_fault_and_a_late_one_leaves_nothing_behind(make_lab, testbed, tmp_path):
    small_disk = 'mount -t tmpfs -o size=4m none "$1"'
    lab = make_lab(hub=HEALTHY, full=small_disk, walled=HEALTHY, stranger=HEALTHY, cramped="ulimit -n 200")
    lab.firewall("hub", f"ip saddr {lab.hosts['walled'].address} tcp dport 5555 reject with icmp type admin-prohibited")
    known = lab.known_hosts.read_text().splitlines(keepends=True)
    lab.known_hosts.write_text("".join(line for line in known if line.split()[0] != lab.hosts["stranger"].address))

    def up(*hosts, status):
        (tmp_path / "lab.toml").write_text(FADING + users(*({"name": host, "host": host} for host in hosts)))
        said = testbed("up", status=status).stderr
        lab.assert_idle()
        assert not lab.files()
        return dict(line.strip().split(": ", 1) for line in said.splitlines() if line.startswith("  "))

    problems = up("full", "walled", "stranger", status=3)
    assert set(problems) == {"full", "walled", "stranger"}
    assert "MiB free" in problems["full"]
    assert "cannot reach the relay" in problems["walled"]
    assert "Host key verification failed" in problems["stranger"]
    # supervisord refuses to start with so few descriptors, by which time the relay is running.
    assert "supervisord did not start" in up("cramped", status=2)["cramped"]
