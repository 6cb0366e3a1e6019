"""The second user, in examples/javascript, which was written from the specification alone."""

import os
import shutil
import subprocess
from contextlib import ExitStack

import pytest
from programs import RELAYMARKET, ROOT, rows

from relaymarket.conformance.spec import solver

pytestmark = [pytest.mark.slow, pytest.mark.needs("node", "npm")]


@pytest.fixture(scope="module")
def javascript_user(tmp_path_factory):
    copy = tmp_path_factory.mktemp("javascript") / "user"
    shutil.copytree(ROOT / "examples" / "javascript", copy, ignore=shutil.ignore_patterns("node_modules"))
    install = "npm", "ci", "--ignore-scripts", "--prefer-offline", "--no-audit", "--no-fund", "--no-update-notifier"
    subprocess.run(install, cwd=copy, check=True)
    return "node", str(copy / "user.mjs")


@pytest.mark.long
@pytest.mark.timeout(1200)
def test_it_passes_the_kit_with_provable_charges(cli, javascript_user):
    results = rows(cli("conform", "user", "--strict", "--json", "--", *javascript_user).stdout)
    lacking = {f"the node does not offer {extension}" for extension in ("rules", "open-book", "radio", "utilities")}
    assert {result["reason"] for result in results if result["outcome"] != "passed"} == lacking
    assert {result["outcome"] for result in results if result["id"].startswith(("15/", "21/"))} == {"passed"}


@pytest.mark.long
def test_it_bargains_beside_python_users_with_keys(cli, nodes, tmp_path, javascript_user):
    book = {"script": (3.7, 1.3), "near": (5.9, 0.83), "far": (2.3, 2.9)}
    cli("keys", "keys", *book)
    flags = "--keys", tmp_path / "keys", "--power=8", "--users=3", "--rounds=3", "--deadline=60"
    address = nodes.relay("--price=0.5x", *flags).address
    with ExitStack() as stack:
        users = []
        for name, (a, b) in book.items():
            settings = {"CONNECT": address, "NAME": name, "A": a, "B": b, "KEYS": tmp_path / "keys"}
            environment = os.environ | {f"RELAYMARKET_{key}": str(value) for key, value in settings.items()}
            program = javascript_user if name == "script" else [*RELAYMARKET, "user", "--json"]
            users.append(stack.enter_context(subprocess.Popen(program, env=environment, stdout=subprocess.PIPE)))
            stack.callback(users[-1].kill)
        settled = [rows(user.communicate(timeout=120)[0]) for user in users]
    assert [user.returncode for user in users] == [0, 0, 0]
    channels = list(book.values())
    k, grants = solver.bargain(channels, 8.0, float(solver.optimal_price(channels, 8.0)) / 2)
    assert k < 1
    for rounds, grant in zip(settled, grants, strict=True):
        found = [(row["round"], row["verdict"], row["grant"]) for row in rounds]
        assert found == [(round, "accepted", pytest.approx(grant, rel=1e-9)) for round in (1, 2, 3)]
