"""A lab's own programs in a demo: `command`, `files`, `beside` and `external`."""

import json
import os
import shlex

import psutil
import pytest
from programs import PATIENCE, RELAYMARKET, accepted_by, has_ended, rows

MARKET = """
rounds = 3
[relay]
power = 10
{relay}
[[users]]
name = "ada"
a = 9
b = 0.7
[[users]]
name = "$(ben); x"
a = 4
b = 0.9
d = 1
{ben}
"""
BEN = "$(ben); x"
OWN_USER = """
import os, sys, relaymarket
assert sys.argv[1] == os.environ["RELAYMARKET_NAME"]
settings = {key: os.environ["RELAYMARKET_" + key.upper()] for key in ("connect", "name", "keys", "receipts")}
channel = relaymarket.Channel(*(float(os.environ["RELAYMARKET_" + key]) for key in "ABD"))
print("not JSON")
relaymarket.run_user(channel=channel, **settings)
"""


@pytest.fixture
def scenario(tmp_path):
    def write(relay="", ben=""):
        (tmp_path / "lab.toml").write_text(MARKET.format(relay=relay, ben=ben))
        return "demo", "lab.toml", "--json", "--deadline", 60

    return write


def settings_in(instructions):
    return dict(word.split("=", 1) for word in shlex.split(instructions.partition("settings:")[2]))


@pytest.mark.long
def test_foreign_nodes_trade_as_ours_do_and_pass_the_audit(cli, scenario, tmp_path):
    (tmp_path / "mine.py").write_text(OWN_USER)
    demo = scenario(
        relay='command = ["relaymarket", "relay"]', ben='command = ["python", "mine.py", "{name}"]\nfiles = ["mine.py"]'
    )
    traded = rows(cli(*demo, "--out", "run").stdout)
    solved = rows(cli("solve", "lab.toml", "--json").stdout)
    assert len(traded) == 3 and all(map(accepted_by("ada", BEN), traded))
    for key in "grant", "rate":
        assert [user[key] for user in traded[2]["users"]] == pytest.approx([user[key] for user in solved[2]["users"]])
    assert "passed" in cli("audit", "run").stdout
    assert any(log.read_text() == "not JSON\n" for log in tmp_path.glob("run/logs/*.jsonl"))
    assert not list(tmp_path.glob("run/**/*.key"))


@pytest.mark.slow
@pytest.mark.parametrize("node", ["relay", "user"])
def test_an_external_node_is_waited_for(nodes, scenario, node):
    demo = nodes.start(*RELAYMARKET, *scenario(**{"relay" if node == "relay" else "ben": "external = true"}))
    settings = settings_in(demo.logged("is external.*")[0])
    assert nodes.start(*RELAYMARKET, node, "--json", env=os.environ | settings).status() == 0
    assert demo.status() == 0
    assert len(demo.rows) == 3 and all(map(accepted_by("ada", BEN), demo.rows))


@pytest.mark.slow
def test_a_script_beside_a_user_measures_for_it_and_dies_with_the_demo(nodes, scenario, tmp_path):
    measurement = json.dumps({"a": 2, "b": 3, "d": 7})
    script = f"import os, sys, time; open({str(tmp_path / 'pid')!r}, 'w').write(str(os.getpid())); "
    script += f"print({measurement!r}, file=open(sys.argv[1], 'a'), flush=True); time.sleep(300)"
    demo = scenario(ben=f'beside = [["python", "-c", {json.dumps(script)}, "{{channel_file}}"]]')
    demo = nodes.start(*RELAYMARKET, *demo, "--rounds", 2000, "--interval", 0.05)
    ben = demo.row(lambda row: row["users"][1]["a"] == 2)["users"][1]
    assert (ben["true_a"], ben["true_b"]) == (2, 3) and ben["rate"] > 3  # log2(1 + d) alone is 3.
    measuring = psutil.Process(int((tmp_path / "pid").read_text()))
    demo.kill()
    assert has_ended(measuring)


@pytest.mark.long
@pytest.mark.parametrize(
    ("keys", "status", "said"),
    [
        ('command = ["python", "-c", "1 / 0"]', 3, "ZeroDivisionError"),
        ('command = ["no-such-program"]', 2, "cannot run 'no-such-program'"),
        ('beside = [["false"]]', 3, "`false` ended with status 1"),
        ('command = ["true"]\nfiles = ["missing.py"]', 2, "missing.py"),
    ],
)
def test_a_program_that_fails_ends_the_demo_with_its_own_words(nodes, scenario, keys, status, said):
    demo = nodes.start(*RELAYMARKET, *scenario(ben=keys), "--rounds", 2000, "--interval", 0.05)
    assert demo.wait(PATIENCE) == status
    demo.logged(said)
