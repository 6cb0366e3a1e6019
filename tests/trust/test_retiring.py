"""Retiring a key during an open book costs the other users nothing."""

from time import time

import pytest
from programs import accepted_by, verdicts

from protocol.keys import make_keys, read_public, retire_key, retired_since
from protocol.node import Node

RETIRING = """
from pathlib import Path
from protocol.keys import make_keys, retire_key
from protocol.node import Node

def price(a, b, budget):
    if len(a) == 2 and not Path("keys/retired").exists():
        retire_key(Path("keys"), Node.user("ben"))
        make_keys(Path("keys"), {renewed})
    return 0.1
"""


@pytest.mark.slow
@pytest.mark.parametrize("renewed", [[], ["ben"]])
def test_a_key_that_is_retired_between_report_and_book_is_no_phantom(nodes, tmp_path, renewed):
    make_keys(tmp_path / "keys", ["ada", "ben"])
    (tmp_path / "rules.py").write_text(RETIRING.format(renewed=renewed))
    flags = "--keys", "keys", "--open-book"
    relay = nodes.relay(*flags, "--users", 2, "--price", "rules.py:price")
    for name in "ada", "ben":
        nodes.user(relay.address, name, *flags)
    assert verdicts(relay.row(lambda row: len(row["users"]) == 2))["ada"] == "accepted"
    relay.next_row(accepted_by("ada"))
    assert all(verdicts(row).get("ada") != "rejected" for row in relay.rows)


def test_a_key_that_was_retired_long_ago_or_is_anothers_does_not_count(tmp_path):
    ada, ben = Node.user("ada"), Node.user("ben")
    make_keys(tmp_path, ["ada", "ben"])
    key = read_public(tmp_path, ben)
    retire_key(tmp_path, ben)
    assert retired_since(tmp_path, ben, time() - 60) == [key]
    assert retired_since(tmp_path, ben, time() + 60) == []
    assert retired_since(tmp_path, ada, time() - 60) == []
