"""Everything that needs no nodes works with what Windows lacks hidden, and the rest says so in one line."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from finished_runs import finished
from openpyxl import Workbook
from programs import free_address, rows

from relaymarket.__main__ import COMMANDS, NEED_POSIX

HERE = Path(__file__).parent
WINDOWS = os.environ | {"PYTHONPATH": str(HERE / "without_posix"), "PYTHONWARNDEFAULTENCODING": "1"}

# Each command that needs no nodes, and what it must print or make.
OFFLINE = {
    "solve": ("users.xlsx --power 10 --csv", "Zoë 李"),
    "study": ("fading --vary users=2,3 --trials 200 --lying --plot study.png", "study.png"),
    "paper": ("--out paper --trials 2000", "paper/index.html"),
    "ledger": ("run/ledger.sqlite --copy copy.sqlite", "copy.sqlite"),
    "audit": ("run", "5 rounds"),
    "report": ("run", "run/report.html"),
    "keys": ("keys 李", "keys/relay.pub"),
}

PYTHON_API = """
import importlib, os, pkgutil, relaymarket
from pathlib import Path

for name in relaymarket.__all__:
    getattr(relaymarket, name)
for module in pkgutil.iter_modules(relaymarket.__path__):
    if module.name not in ("demo", "testbed", "conformance"):
        importlib.import_module(f"relaymarket.{module.name}")
for example in Path(relaymarket.__file__).with_name("examples").glob("*.toml"):
    assert list(relaymarket.solve_scenario(relaymarket.load_scenario(example, {"rounds": 1})))

def process(a, b, budget):
    return os.getpid()

rows = relaymarket.run_study("fading", "users", [2, 3], price=process, trials=2000, jobs=2)
assert os.getpid() not in {row["price"] for row in rows}
address, channel = os.environ["ADDRESS"], relaymarket.Channel(1, 1)
for node in lambda: relaymarket.run_relay(address, 10), lambda: relaymarket.run_user(address, "x", channel):
    try:
        node()
    except relaymarket.BadInput as error:
        print(error)
"""


def test_every_command_is_tried_here():
    assert {*OFFLINE, *NEED_POSIX} == set(COMMANDS)


def test_help(cli):
    assert "solve" in cli("--help", env=WINDOWS).stdout


@pytest.mark.parametrize("command", NEED_POSIX)
def test_a_command_with_nodes_points_to_wsl(cli, command):
    [line] = cli(command, env=WINDOWS, status=2).stderr.splitlines()
    assert "needs a POSIX system" in line and "WSL" in line


@pytest.mark.parametrize(
    "command", [pytest.param(name, marks=pytest.mark.long if name == "paper" else pytest.mark.slow) for name in OFFLINE]
)
def test_a_command_without_nodes_works(cli, tmp_path, command):
    book = Workbook()
    book.active.append(["name", "a", "b"])
    book.active.append(["Zoë 李", 3, 0.5])
    book.save(tmp_path / "users.xlsx")
    finished(tmp_path / "run", names=("Zoë 李", "ben"))
    words, result = OFFLINE[command]
    done = cli(command, *words.split(), env=WINDOWS, errors="replace")
    assert result in done.stdout or (tmp_path / result).exists()


@pytest.mark.slow
def test_the_python_api_and_a_study_on_several_cores():
    env = WINDOWS | {"ADDRESS": free_address()}
    done = subprocess.run([sys.executable, "-c", PYTHON_API], env=env, capture_output=True, text=True)
    assert (done.returncode, done.stdout.count("WSL")) == (0, 2), done.stderr


@pytest.mark.slow
def test_a_locale_that_cannot_write_a_name_is_named(cli, tmp_path):
    (tmp_path / "users.csv").write_bytes("name,a,b\ncafé,3,0.5".encode())
    env = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    words = "demo", "users.csv", "--power", 10, "--rounds", 1, "--json"
    assert "locale's encoding, ascii, cannot write" in cli(*words, env=env, status=2).stderr
    assert len(rows(cli(*words, env=env | {"PYTHONUTF8": "1"}).stdout)) == 1
