"""A negotiation on hosts that are network namespaces with a real sshd each."""

import shutil

import pytest
from lab_scenarios import FADING, HEALTHY, ON_SSH_HOSTS, is_whole, users
from programs import ROOT, rows

pytestmark = ON_SSH_HOSTS


@pytest.mark.long
def test_a_search_and_each_users_utility_travel_to_their_hosts(make_lab, testbed, cli, tmp_path):
    make_lab(hub=HEALTHY, north=HEALTHY)
    shutil.copy(ROOT / "examples" / "rules.py", tmp_path)
    three = users(
        {"name": "ada", "host": "north"},
        {"name": "ben", "host": "north", "utility": "rate", "weight": 3},
        {"name": "cleo", "host": "north", "utility": "rules.py:delivery"},
    )
    (tmp_path / "lab.toml").write_text(FADING + three)
    flags = "--negotiate", "--price=rules.py:excess_demand", "--rounds=2"
    testbed("run", *flags, "--interval=0", "--deadline=30", "--out=run")
    traded = rows(cli("ledger", "run/ledger.sqlite", "--json").stdout)
    for row, solved in zip(traded, rows(cli("solve", "lab.toml", *flags, "--json").stdout), strict=True):
        assert is_whole(row, 3)
        assert row["steps"]
        assert "a" not in row["users"][0]
        assert row["revenue"] == pytest.approx(solved["revenue"], rel=1e-3)
    cli("audit", "run")
