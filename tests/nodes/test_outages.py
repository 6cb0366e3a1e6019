"""Real processes through a relay's deaths and a bad network."""

import random

import pytest
from namespaces import network
from programs import RELAYMARKET, accepted_by, free_address, rows

NAMES = "ada", "ben", "cleo"
RELAY = "--keys", "keys", "--ledger", "ledger.sqlite", "--price", "0.5x", "--users", 3


def start_user(nodes, address, name, **options):
    return nodes.user(address, name, "--keys", "keys", "--receipts", f"receipts/{name}", "--patience", 300, **options)


def finish_and_compare(nodes, cli, users, **relay):
    """Ends the run, then holds all that the users printed against the ledger."""
    so_far = len(rows(cli("ledger", ".", "--json").stdout))
    last = nodes.relay(*RELAY, "--rounds", so_far + 3, "--deadline", 30, **relay)
    assert [program.status() for program in (last, *users)] == [0] * 4
    ledger = rows(cli("ledger", ".", "--json").stdout)
    assert [row["round"] for row in ledger] == list(range(1, so_far + 4))
    for name, user in zip(NAMES, users, strict=True):
        kept = [{**row, **entry} for row in ledger for entry in row["users"] if entry["name"] == name]
        fields = "round", "price", "k", "grant", "payment", "verdict"
        assert sorted([row[f] for f in fields] for row in user.rows) == [[row[f] for f in fields] for row in kept]
    assert "passed" in cli("audit", ".", "--keys", "keys").stdout


@pytest.mark.long
def test_twenty_kills_of_the_relay(nodes, cli):
    cli("keys", "keys", *NAMES)
    address, chance = free_address(), random.Random(20)
    users = [start_user(nodes, address, name) for name in NAMES]
    for _ in range(20):
        relay = nodes.relay(*RELAY, bind=address, interval=0)
        relay.row(since=chance.randrange(5))
        sum(range(chance.randrange(200_000)))  # a moment's work, so that the kill falls anywhere in a round
        relay.kill()
        assert relay.status() == -9
    finish_and_compare(nodes, cli, users, bind=address)


def drop_incoming(host, share):
    rule = {0: "", 100: "drop"}.get(share, f"numgen random mod 100 < {share} counter drop")
    chain = f"chain in {{ type filter hook input priority 0; {rule}; }}"
    host.run("nft", "-f", "-", input=f"flush ruleset\ntable inet faults {{\n{chain}\n}}\n")


@pytest.mark.long
@pytest.mark.needs("root", "nft", "ip")
def test_packet_loss_and_a_partition_that_heals(nodes, cli):
    cli("keys", "keys", *NAMES)
    with network("relay", *NAMES) as hosts:
        address = f"tcp://{hosts['relay'].address}:5555"
        on_relay = {"bind": address, "program": hosts["relay"].command(*RELAYMARKET)}
        for host in hosts.values():
            drop_incoming(host, 20)
        relay = nodes.relay(*RELAY, **on_relay)
        users = [start_user(nodes, address, name, program=hosts[name].command(*RELAYMARKET)) for name in NAMES]
        for _ in range(4):
            relay.next_row(accepted_by(*NAMES))
        # Losses are random, so the rounds go on until every host has had one.
        while any("counter packets 0 " in host.run("nft", "list", "ruleset") for host in hosts.values()):
            relay.next_row(accepted_by(*NAMES))

        for name, host in hosts.items():
            drop_incoming(host, 100 if name == "ben" else 0)
        users[1].log.clear()
        users[1].logged("is waiting for the relay")
        relay.next_row(accepted_by("ada", "cleo"))
        drop_incoming(hosts["ben"], 0)
        relay.next_row(accepted_by(*NAMES))

        relay.kill()
        relay.wait()
        finish_and_compare(nodes, cli, users, **on_relay)
