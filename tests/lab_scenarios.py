"""What the tests of testbeds share: a scenario to put users in, and checks of its rounds."""

import json
import shutil
import sys

import pytest

# The hosts need a Python of the controller's version, on the PATH that sshd gives them.
_PYTHON = f"python3.{sys.version_info.minor}"
HOST_PYTHON = shutil.which(_PYTHON, path="/usr/local/bin:/usr/bin") or f"/usr/local/bin/{_PYTHON}"
ON_SSH_HOSTS = [
    pytest.mark.slow,
    pytest.mark.needs("root", "sshd", "ssh", "ip", "nft", "ps", "bash", HOST_PYTHON),
]
HEALTHY = ""
FADING = """
[relay]
host = "hub"
power_db = 20
price = "0.5x"
[fading]
model = "rayleigh"
seed = 7
[defaults]
power_db = 10
gain_to_relay = 1
gain_from_relay = 1
"""
FIXED = """
[relay]
host = "hub"
power = 10
[defaults]
a = 9
b = 0.7
"""


def users(*tables):
    return "".join("[[users]]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in table.items()) for table in tables)


def assert_as_solved(row, solved):
    totals = ["round", "price", "k", "sold", "revenue"]
    assert [row[key] for key in totals] == pytest.approx([solved[key] for key in totals], rel=1e-12)
    grants = {user["name"]: user["grant"] for user in solved["users"]}
    assert {user["name"]: user["grant"] for user in row["users"]} == pytest.approx(grants, rel=1e-12)


def is_whole(row, count):
    return [user["verdict"] for user in row["users"]] == ["accepted"] * count
