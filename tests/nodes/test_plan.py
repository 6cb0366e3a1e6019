"""However a scenario's nodes are started, they get the same settings."""

import pytest

from protocol.node import AIR, RELAY, Node
from relaymarket.demo.options import Options, plan_demo
from relaymarket.launch.by_hand import relay_settings, user_settings
from relaymarket.scenario import load
from relaymarket.testbed.deployment import Access, Pace
from relaymarket.testbed.experiment import Experiment, Request


def write_lab(folder, users, relay=""):
    (folder / "mine.py").write_text("def price(a, b, budget):\n    return 0.1\n")
    listed = "".join(f'[[users]]\nname = "{name}"\na = 4\nb = 1\nhost = "pi"\n' for name in users)
    (folder / "lab.toml").write_text(f'rounds = 3\n[relay]\npower = 10\nhost = "desk"\n{relay}\n{listed}')
    return folder / "lab.toml"


@pytest.mark.parametrize(
    ("users", "relay", "deadline"),
    [(2, "", 2), (2000, "", 20), (40, 'open_book = true\nscheme = "vcg"\nprice = "mine.py:price"', 2.8)],
)
def test_a_demo_a_testbed_and_a_node_by_hand_agree(tmp_path, users, relay, deadline):
    file = write_lab(tmp_path, [f"u{number}" for number in range(users)], relay)
    demo = plan_demo(load(file), Options(rounds=3, interval=1))
    testbed = Experiment.of(Request(file, Access(), Pace()), False, tmp_path, None)
    by_hand = relay_settings(file, {})
    assert by_hand["deadline"] == pytest.approx(deadline)
    assert by_hand == testbed.nodes[0].settings and by_hand.items() <= demo.relay.settings.items()
    user = user_settings(load(file), {"name": "u1"})
    assert user.pop("channel")(1).a == 4
    assert user == testbed.nodes[2].settings == demo.users["u1"].settings


def test_a_user_called_relay_is_not_the_relay(tmp_path):
    plan = plan_demo(load(write_lab(tmp_path, ["relay", "air"]), {"radio.engine": "numpy"}), Options())
    nodes = [planned.node for planned in plan.nodes]
    assert nodes == [RELAY, Node.user("relay"), Node.user("air"), AIR]
    assert len({node.stem for node in nodes}) == 4


def test_a_relay_started_by_hand_does_not_drop_the_radio(cli, tmp_path):
    file = write_lab(tmp_path, ["ada"], "[radio]")
    assert "has a radio" in cli("relay", "--scenario", file, status=2).stderr
