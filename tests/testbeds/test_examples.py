import configparser
import math
import re
import shlex
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager
from xmlrpc.server import SimpleXMLRPCServer

import pytest
from programs import ROOT, rows

import relaymarket

USERS = {"near": relaymarket.Channel(3.0, 0.5), "far": relaymarket.Channel(1.0, 0.2)}


@contextmanager
def flowgraph(*variables):
    """Serves set_VARIABLE, as GNU Radio's XMLRPC Server block does. Gives its URL and the calls made."""
    calls = []
    with SimpleXMLRPCServer(("127.0.0.1", 0), allow_none=True, logRequests=False) as server:
        for name in variables:
            server.register_function(lambda gain, name=name: calls.append((name, gain)), f"set_{name}")
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}", calls
        finally:
            server.shutdown()


def run_market(url):
    """Three rounds, of which `far` sits out the second. Returns the relay's log."""
    command = [sys.executable, ROOT / "examples/gnuradio/relay_gains.py", "--flowgraph", url, "--power", "4"]
    command += shlex.split(
        "--gain near=gain_0 --gain far=gain_1 --bind 127.0.0.1:0 --price 0.02 --rounds 3 --interval 0"
    )
    stop = threading.Event()
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as relay, ExitStack() as stack:
        stack.callback(relay.kill)
        address = re.search(r"tcp://[\d.:]+", relay.stderr.readline())[0]
        for name, channel in {**USERS, "far": lambda round: None if round == 2 else USERS["far"]}.items():
            user = threading.Thread(target=relaymarket.run_user, args=[address, name, channel], kwargs={"stop": stop})
            user.start()
            stack.callback(user.join)
            stack.callback(stop.set)
        log = relay.stderr.read()
        assert relay.wait() == 0, log
    return log


def test_gnuradio_gains_follow_the_grants_and_never_overspend():
    with flowgraph("gain_0", "gain_1") as (url, calls):
        run_market(url)
    both = relaymarket.solve([3.0, 1.0], [0.5, 0.2], 4, price=0.02).grants
    assert both.min() > 0
    for index, powers in enumerate([both, [4, 0], both, [0, 0]]):
        gains = {f"gain_{user}": math.sqrt(power / 4) for user, power in enumerate(powers)}
        assert dict(calls[2 * index : 2 * index + 2]) == pytest.approx(gains)
    for count in range(len(calls)):
        assert sum(gain**2 for gain in dict(calls[: count + 1]).values()) <= 1 + 1e-12


def test_the_market_goes_on_when_the_flowgraph_lacks_a_variable():
    with flowgraph("gain_0") as (url, calls):
        assert "cannot set gain_1" in run_market(url)
    assert calls[-1] == ("gain_0", 0)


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
