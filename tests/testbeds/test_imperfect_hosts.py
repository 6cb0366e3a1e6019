"""Hosts that reboot, die, fill up, get cut off or talk too much. Each is a network namespace with a real sshd."""

import errno
import json
import shlex
import signal

import pytest
from lab_scenarios import FIXED, HEALTHY, ON_SSH_HOSTS, is_whole, users
from programs import RELAYMARKET, rows

pytestmark = ON_SSH_HOSTS

QUICK = ["--interval", 0.1, "--deadline", 1]
SMALL_DISK = 'mount -t tmpfs -o size=260m,mode=777 none "$1"'


def scenario(*hosts):
    """A user on each host, which has the host's name."""
    return FIXED + users(*({"name": host, "host": host} for host in hosts))


def all_trade(nodes):
    return all(node["trading"] for node in nodes.values())


def fill_disk(folder):
    with pytest.raises(OSError) as refusal, (folder / "ballast").open("wb", buffering=0) as ballast:
        for _ in range(300):
            ballast.write(bytes(2**20))
    assert refusal.value.errno == errno.ENOSPC


@pytest.mark.long
def test_noisy_logins_and_interactive_ssh_settings_simply_work(make_lab, testbed, cli, tmp_path):
    lab = make_lab(hub=HEALTHY, north=HEALTHY)
    noise = (
        "echo Welcome; echo 'module: loaded' >&2; head -c 200000 /dev/urandom; read answer; printf '{\"no newline\":'"
    )
    for host in lab.hosts:
        (lab.home(host) / ".bashrc").write_text(noise)
    interactive = (
        "Host *\n RequestTTY force\n RemoteCommand tmux attach\n PermitLocalCommand yes\n LocalCommand echo hi\n"
    )
    lab.ssh_config.write_text(interactive + lab.ssh_config.read_text())
    (tmp_path / "lab.toml").write_text(scenario("north"))
    shown = rows(testbed("run", "--rounds", 3, "--interval", 0, "--deadline", 30, "--out", "run", "--json").stdout)
    assert [is_whole(row, 1) for row in shown] == [True] * 3
    assert shown == rows(cli("ledger", "run/ledger.sqlite", "--json").stdout)
    assert (tmp_path / "run/receipts/north.jsonl").exists()
    lab.assert_only_libraries_are_left()


def test_a_login_that_never_ends_meets_the_time_limit(make_lab, testbed, tmp_path):
    lab = make_lab(hub=HEALTHY)
    (lab.home("hub") / ".bashrc").write_text("for n in $(seq 600); do echo still here; sleep 0.1; done")
    (tmp_path / "lab.toml").write_text(scenario("hub"))
    assert "hub: no answer for 2 s" in testbed("up", "--timeout", 2, status=3).stderr


@pytest.mark.long
def test_a_run_resumes_after_reboots_and_keeps_the_labs_measurements(make_lab, testbed, await_status, cli, tmp_path):
    lab = make_lab(hub=HEALTHY, north=HEALTHY, south=HEALTHY)
    crowd = [{"name": f"south-{number}", "host": "south"} for number in range(3)]
    (tmp_path / "lab.toml").write_text(scenario("north") + users(*crowd))
    testbed("up", *QUICK)
    measured = lab.deployment_on("north") / "channels/north.jsonl"
    with measured.open("a") as lines:
        lines.write('{"a": 4.5, "b": 0.25}\n')

    # The users in the south go on calling the relay's port while `up` tests it.
    for host in "hub", "north":
        lab.power_off(host)
        lab.boot(host)
    stopped = await_status(bool)
    assert [stopped[name]["state"] for name in ("relay", "north", "south-0")] == ["stopped", "stopped", "running"]
    assert not any(node["trading"] for node in stopped.values())
    assert "has its libraries already" in testbed("up").stderr
    resumed = await_status(all_trade)
    assert resumed["south-0"]["pid"] == stopped["south-0"]["pid"]

    testbed("down", "--out", "run")
    cli("audit", "run")
    ledger = rows(cli("ledger", "run/ledger.sqlite", "--json").stdout)
    after = [user for row in ledger[stopped["relay"]["round"] :] for user in row["users"] if user["name"] == "north"]
    assert {(user["a"], user["b"]) for user in after} == {(4.5, 0.25)}
    assert (tmp_path / "run/channels/north.jsonl").read_text().endswith('{"a": 4.5, "b": 0.25}\n')


@pytest.mark.long
def test_a_run_that_loses_a_host_saves_the_rest_and_says_what_to_do(make_lab, nodes, env, cli, tmp_path):
    lab = make_lab(hub=HEALTHY, north=HEALTHY, south=HEALTHY)
    (tmp_path / "lab.toml").write_text(scenario("north", "south"))
    flags = ["--rounds", 60, *QUICK, "--out", "run", "--json"]
    run = nodes.start(*RELAYMARKET, "testbed", "run", "lab.toml", *flags, env=env)
    run.row()
    lab.power_off("south")
    assert run.status() == 3
    said = "".join(run.log)
    assert "south does not answer" in said
    assert "not trading at the end: south" in said
    assert len(run.rows) == len(rows(cli("ledger", "run/ledger.sqlite", "--json").stdout)) == 60
    assert [path.name for path in (tmp_path / "run/receipts").iterdir()] == ["north.jsonl"]
    cli("audit", "run")

    lab.boot("south")
    _, *advised = shlex.split(run.logged("When they are back, finish with: (.*)")[1])
    cli(*advised, env=env)
    assert (tmp_path / "run/receipts/south.jsonl").exists()
    cli("audit", "run")
    lab.assert_only_libraries_are_left()


@pytest.mark.long
def test_a_run_goes_on_without_a_host_and_takes_it_back(make_lab, testbed, await_status, tmp_path):
    lab = make_lab(hub=HEALTHY, north=HEALTHY, south=HEALTHY)
    (tmp_path / "lab.toml").write_text(scenario("north", "south"))
    lab.power_off("south")
    assert "add: --without south" in testbed("run", status=3).stderr
    assert "cannot go on without it" in testbed("run", "--without", "hub", status=2).stderr
    shown = rows(testbed("run", "--without", "south", "--out", "first", "--deadline", 30, "--json").stdout)
    assert [[user["name"] for user in row["users"]] for row in shown] == [["north"]]
    assert json.loads((tmp_path / "first/testbed.json").read_text())["without"] == ["south"]

    testbed("up", "--without", "south", *QUICK)
    assert await_status(bool)["south"]["state"] == "left out"
    lab.boot("south")
    testbed("up")
    await_status(all_trade)
    testbed("down", "--out", "second")
    lab.assert_only_libraries_are_left()


@pytest.mark.long
@pytest.mark.parametrize("relay_is_killed", [False, True])
def test_hosts_with_full_disks_are_collected(make_lab, testbed, await_status, cli, tmp_path, relay_is_killed):
    lab = make_lab(hub=SMALL_DISK, north=SMALL_DISK)
    (tmp_path / "lab.toml").write_text(scenario("north"))
    testbed("up", "--interval", 0.02)
    settled = await_status(lambda nodes: nodes["relay"]["round"] > 5)["relay"]["round"]
    hub = lab.deployment_on("hub")
    if relay_is_killed:  # Its last rounds are then in the write-ahead log, whose index is lost too.
        for pid, words in lab.hosts["hub"].processes().items():
            if "supervisord.conf" in words:
                lab.hosts["hub"].run("kill", "-KILL", pid)
        lab.hosts["hub"].run("kill", f"-{signal.SIGKILL}", await_status(bool)["relay"]["pid"])
        await_status(lambda nodes: nodes["relay"]["state"] == "stopped")
        (hub / "ledger.sqlite-shm").unlink()
    for host in lab.hosts:
        fill_disk(lab.deployment_on(host).parent)

    [collected] = rows(testbed("collect", "--out", "run", "--json").stdout)
    assert collected["rounds"] >= settled
    assert await_status(bool)["relay"]["round"] >= collected["rounds"]
    cli("audit", "run")
    assert all(row["removed"] for row in rows(testbed("down", "--out", "run", "--json").stdout))
    cli("audit", "run")
    assert [path.name for path in (tmp_path / "run").glob("ledger*")] == ["ledger.sqlite"]


@pytest.mark.long
def test_users_that_are_cut_off_or_refused_are_seen(make_lab, testbed, await_status, nodes, env, tmp_path):
    lab = make_lab(hub=HEALTHY, north=HEALTHY, south=HEALTHY)
    (tmp_path / "lab.toml").write_text(scenario("hub", "north", "south"))
    run = nodes.start(
        *RELAYMARKET, "testbed", "run", "lab.toml", "--rounds", 5000, "--interval", 0.2, "--json", env=env
    )
    run.row()
    await_status(all_trade)
    testbed("status", "--check")

    lab.firewall("hub", f"ip saddr {lab.hosts['south'].address} drop")
    run.logged(r"not trading from round \d+ on: south")
    south = await_status(lambda nodes: nodes["north"]["trading"])["south"]
    assert (south["state"], south["trading"]) == ("running", False)
    assert south["last_round"] == max(row["round"] for row in run.rows if is_whole(row, 3))
    assert "not trading: south" in testbed("status", "--check", status=1).stderr

    # The relay refuses a user whose key is taken off its list.
    (lab.deployment_on("hub") / "keys/north.pub").unlink()
    run.logged("the user north has failed on north.*refuses")
    north = await_status(bool)["north"]
    assert (north["state"], north["restarts"]) == ("failed", 0)

    lab.hosts["hub"].run("nft", "flush", "ruleset")
    run.logged(r"trading again from round \d+ on: south")


@pytest.mark.long
def test_a_host_that_ends_processes_at_logout_is_named(make_lab, testbed, tmp_path):
    lab = make_lab(hub=HEALTHY)
    # Like systemd with KillUserProcesses, this ends what a session has left.
    (lab.home("hub") / ".bashrc").write_text(
        'exec() { "$@"; status=$?; kill $(cat .relaymarket/lab-*/locks/supervisord); exit $status; }'
    )
    (tmp_path / "lab.toml").write_text(scenario("hub"))
    assert "hub: ended the nodes when we logged out. Run `loginctl enable-linger`" in testbed("up", status=2).stderr
    lab.assert_idle()
