"""A researcher's own files may have the names of our packages."""

import subprocess
import sys

import pytest
from programs import free_address

SCRIPT = """
{before}
import relaymarket
from threading import Thread
{after}
relay = Thread(target=lambda: relaymarket.run_relay("{address}", 2, price=0.25, rounds=1, deadline=60))
relay.start()
relaymarket.run_user("{address}", "ada", relaymarket.Channel(4, 1), on_settlement=lambda final: print(final.grant))
relay.join()
print(relaymarket.solve([4], [1], 2, 0.25).sold, protocol.messages)
"""


def run(folder, script):
    (folder / "script.py").write_text(script)
    return subprocess.run([sys.executable, "script.py"], cwd=folder, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize("order", [("import protocol", ""), ("", "import protocol")], ids=["first", "last"])
def test_a_script_gets_its_own_protocol_py_and_we_get_ours(tmp_path, order):
    (tmp_path / "protocol.py").write_text("messages = 'mine'")
    done = run(tmp_path, SCRIPT.format(before=order[0], after=order[1], address=free_address()))
    assert done.stdout.split() == ["2.0", "2.0", "mine"], done.stderr


def test_the_command_runs_beside_a_protocol_py(tmp_path, cli):
    (tmp_path / "protocol.py").write_text("raise SystemExit('mine was run')")
    assert "price" in cli("solve", "static").stdout


@pytest.mark.parametrize("file", ["protocol/__init__.py", "user_node.py"])
def test_any_other_clash_names_the_file_and_the_remedy(tmp_path, file):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).touch()
    said = run(tmp_path, "from relaymarket import run_user").stderr.splitlines()[-1]
    assert f"{tmp_path / file} hides" in said
    assert "Rename it" in said
