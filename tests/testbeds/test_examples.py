import configparser
import re
import shlex
import subprocess
import sys

from programs import ROOT, rows


def test_the_lab_scenario_also_runs_without_its_hosts(cli):
    assert len(rows(cli("solve", ROOT / "examples/testbed/lab.toml", "--json").stdout)) == 20


def test_the_systemd_unit_starts_a_relay(cli, tmp_path):
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(ROOT / "examples/testbed/relaymarket-relay.service")
    _, *arguments = shlex.split(re.sub(r"0\.0\.0\.0:\d+", "127.0.0.1:0", unit["Service"]["ExecStart"]))
    cli("keys", "keys", "ada")
    with subprocess.Popen(
        [sys.executable, "-m", "relaymarket", *arguments], cwd=tmp_path, stderr=subprocess.PIPE
    ) as relay:
        first_line = relay.stderr.readline()
        relay.terminate()
        relay.communicate()
    assert b"listening" in first_line
    assert str(relay.returncode) == unit["Service"]["SuccessExitStatus"]
