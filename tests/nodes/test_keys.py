import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import zmq
from programs import RELAYMARKET, accepted_by, free_address, rows

from protocol.errors import Unreachable
from protocol.keys import make_keys, read_public, read_secret
from protocol.node import RELAY, Node
from protocol.text import file_stem
from protocol.transport.address import to_connect
from protocol.transport.dialer import ClientKeys, Dialer
from relaymarket import BadInput

AWKWARD = [
    "Zoë",
    "roof west",
    "屋根",
    "../up",
    ".",
    "..",
    "-rf",
    "a/b",
    "a%2Fb",
    "relay",
    "x.pub",
    "界" * 128,
    "界" * 127,
]


def test_keys_are_private_and_never_overwritten(cli, tmp_path):
    cli("keys", "keys", "ada")
    before = {path: path.read_bytes() for path in (tmp_path / "keys").iterdir()}
    assert {path.stat().st_mode & 0o777 for path in before if path.suffix == ".key"} == {0o600}
    done = rows(cli("keys", "keys", "ada", "ben", "--json").stdout)
    assert [(row["name"], row["action"]) for row in done] == [(None, "kept"), ("ada", "kept"), ("ben", "made")]
    assert all(path.read_bytes() == content for path, content in before.items())


def test_any_name_gets_a_file_of_its_own_inside_the_folder(tmp_path):
    make_keys(tmp_path / "keys", AWKWARD)
    assert len(list(tmp_path.rglob("*"))) == 1 + 2 * (len(AWKWARD) + 1)
    assert [read_secret(tmp_path / "keys", Node.user(name)).name for name in AWKWARD] == AWKWARD
    assert not any(file_stem(name).startswith((".", "-")) for name in AWKWARD)


@pytest.mark.parametrize(
    ("change", "says"),
    [({"version": 2}, "Upgrade"), ({"name": "ben"}, "speaks for its own name"), ({"curve": "x"}, "Copy it again"),
     ({"curve": "#" * 40}, "Copy it again"), ({"format": "relaymarket-secret-key"}, "Copy it again")],
)  # fmt: skip
def test_a_bad_key_file(tmp_path, change, says):
    make_keys(tmp_path, ["ada"])
    path = tmp_path / "ada.pub"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(BadInput, match=says):
        read_public(tmp_path, Node.user("ada"))


def test_each_wrong_key_is_named_as_such(nodes, tmp_path):
    make_keys(tmp_path / "keys", ["ada"])
    make_keys(tmp_path / "other", ["ada"])
    for folder, relay, own in ("unlisted", "keys", "other"), ("wrong", "other", "keys"):
        (tmp_path / folder).mkdir()
        shutil.copy(tmp_path / relay / "relay.pub", tmp_path / folder)
        shutil.copy(tmp_path / own / "ada.key", tmp_path / folder)
    feed = free_address()
    keyed, plain = nodes.relay("--keys", "keys", "--feed", feed), nodes.relay()
    forever = "--patience", "inf"
    attempts = [
        (nodes.user(keyed.address, "ada", "--keys", "unlisted", *forever), 3, "our key is not on its list"),
        (nodes.user(keyed.address, "ada", "--keys", "wrong", *forever), 3, "probably the wrong key"),
        (nodes.user(keyed.address, "ada", *forever), 3, "give --keys"),
        (nodes.user(plain.address, "ada", "--keys", "keys", *forever), 3, "does not use"),
        (nodes.user(keyed.address, "ben", "--keys", "keys"), 2, "the secret key of 'ben' is missing"),
        (nodes.start(*RELAYMARKET, "watch", feed, "--keys", "unlisted", *forever), 3, "our key is not on its list"),
        (nodes.start(*RELAYMARKET, "watch", feed, *forever), 3, "give --keys"),
    ]
    for program, status, says in attempts:
        assert program.status() == status
        assert says in program.log[-1]
    assert keyed.rows == []


@pytest.mark.parametrize(("flags", "says"), [((), "does not use"), (("--keys", "other"), "probably the wrong key")])
def test_a_relay_without_keys_is_always_told_from_a_wrong_key(nodes, tmp_path, flags, says):
    """ZeroMQ gives the cause only if it wins a race with the closing connection, so many dial at once."""
    make_keys(tmp_path / "keys", ["ada"])
    make_keys(tmp_path / "other", ["ada"])
    keys = ClientKeys(read_secret(tmp_path / "keys", Node.user("ada")), read_public(tmp_path / "keys", RELAY))
    address = to_connect(nodes.relay(*flags).address)

    def refusal(context):
        with closing(Dialer(context, zmq.DEALER, address, keys)) as dialer, pytest.raises(Unreachable) as refused:
            while dialer.monitor.poll(30_000):
                dialer.dropped()
        return str(refused.value)

    with zmq.Context() as context, ThreadPoolExecutor(30) as pool:
        assert [text for text in pool.map(refusal, [context] * 30) if says not in text] == []


@pytest.mark.long
def test_keys_come_and_go_without_a_restart_and_the_run_still_audits(nodes, cli):
    cli("keys", "keys", "ada", "observer")
    feed = free_address()
    relay = nodes.relay("--keys", "keys", "--ledger", "ledger.sqlite", "--feed", feed)
    nodes.user(relay.address, "ada", "--keys", "keys").row()
    cli("keys", "keys", "ben")
    ben = nodes.user(relay.address, "ben", "--keys", "keys")
    staying, leaving = (
        nodes.start(*RELAYMARKET, "watch", feed, "--json", "--keys", "keys", "--name", name)
        for name in ("ada", "observer")
    )
    seen = leaving.row(lambda row: row["accepted"] == 2)
    told = relay.row(lambda row: row["round"] == seen["round"])
    assert [seen[key] for key in ("price", "k", "sold", "seconds")] == [
        told[key] for key in ("price", "k", "sold", "seconds")
    ]

    cli("keys", "keys", "--retire", "ben", "observer")
    assert (ben.status(), leaving.status()) == (3, 3)
    assert "retired" in ben.log[-1]
    relay.next_row(accepted_by("ada"))
    staying.next_row(lambda row: row["present"] == 1)
    cli("keys", "keys", "ben")
    nodes.user(relay.address, "ben", "--keys", "keys").row()
    assert "passed" in cli("audit", ".", "--keys", "keys").stdout
