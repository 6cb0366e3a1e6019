import csv
import io
import resource
import sqlite3
from contextlib import closing

import pytest
from market_in_memory import Market
from programs import RELAYMARKET, rows

from protocol.keys import SecretKey
from protocol.node import RELAY
from relay_node.ledger.reader import LedgerReader
from relay_node.ledger.writer import Ledger
from relaymarket import BadInput
from user_node.receipts import ReceiptFile, read_receipts

NAMES = ["'); DROP TABLE rounds; --", "=1+1", "[bold]Zoë[/]", 'a,"b"', "屋根 west"]


@pytest.fixture
def market(tmp_path):
    with Market(tmp_path / "run", NAMES, price="0.5x") as market:
        market.meddle = lambda name, m: (
            {**m, "accepted": False, "reason": "@\x1b[2J"}
            if (name, m["type"], m.get("round")) == ("=1+1", "verdict", 2)
            else m
        )
        market.run(4)
    return market


def test_the_ledger_prints_what_the_relay_settled(cli, market):
    assert rows(cli("ledger", market.folder.ledger, "--json").stdout) == [record.as_row() for record in market.rounds]
    assert [row["round"] for row in rows(cli("ledger", "run", "--json", "--after", 2).stdout)] == [3, 4]
    totals = rows(cli("ledger", "run", "--json", "--totals").stdout)
    assert [(row["name"], row["accepted"], row["rejected"]) for row in totals[:2]] == [(NAMES[0], 4, 0), ("=1+1", 3, 1)]
    assert sum(row["payment"] for row in totals) == pytest.approx(sum(record.revenue for record in market.rounds))
    assert sum(row["grant"] for row in totals) == pytest.approx(sum(record.sold for record in market.rounds))


@pytest.mark.parametrize("flags", [(), ("--totals",)])
def test_names_stay_text_in_tables_and_spreadsheets(cli, market, flags):
    table = cli("ledger", "run", *flags).stdout
    assert "[bold]Zoë[/]" in table
    sheet = cli("ledger", "run", "--csv", *flags).stdout
    assert "\x1b" not in table + sheet
    cells = list(csv.DictReader(io.StringIO(sheet)))
    assert [row["name"] for row in cells[:5]] == [f"'{NAMES[0]}", "'=1+1", *NAMES[2:]]
    assert not any(cell.startswith(("=", "@")) for row in cells for cell in row.values())


def other_database(path, ledger):
    with closing(sqlite3.connect(path)) as db:
        db.execute("CREATE TABLE photos (name)")


def newer_format(path, ledger):
    path.write_bytes(ledger)
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 4")


@pytest.mark.parametrize("opener", [LedgerReader, lambda path: Ledger(path, None)], ids=["reader", "relay"])
@pytest.mark.parametrize(
    ("make", "says"),
    [
        (lambda path, ledger: path.write_text("my thesis\n" * 100), "not a relaymarket ledger"),
        (lambda path, ledger: path.write_text("x"), "not a relaymarket ledger"),
        (other_database, "not a relaymarket ledger"),
        (newer_format, "newer format version 4"),
        (lambda path, ledger: path.write_bytes(ledger[:8192]), "cut off"),
        (lambda path, ledger: path.write_bytes(ledger[:-100]), "cut off"),
    ],
)
def test_a_file_that_is_not_a_whole_ledger_is_refused_and_left_alone(tmp_path, market, opener, make, says):
    path = tmp_path / "file"
    make(path, market.folder.ledger.read_bytes())
    before = path.read_bytes(), sorted(tmp_path.iterdir())
    with pytest.raises(BadInput, match=says):
        opener(path)
    assert (path.read_bytes(), sorted(tmp_path.iterdir())) == before


def test_a_ledger_keeps_to_its_keys(market):
    with pytest.raises(BadInput, match="written without keys"):
        Ledger(market.folder.ledger, SecretKey.generate(RELAY))


def test_a_second_relay_is_refused_and_a_reader_is_not(nodes, cli, tmp_path):
    relay = nodes.relay("--ledger", "ledger")
    user = nodes.user(relay.address, "ada")
    seen = user.row(lambda row: row["round"] > 2)
    (tmp_path / "link").symlink_to("ledger")
    second = nodes.relay("--ledger", "link")
    assert second.status() == 2
    assert "another relay is using the ledger" in second.log[-1]
    kept = rows(cli("ledger", "ledger", "--json").stdout)
    relay.row(lambda row: row["round"] > len(kept))
    assert len(kept) >= seen["round"]
    assert kept == relay.rows[: len(kept)]


def room_for(size):
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def test_a_full_disk_stops_the_relay_and_loses_nothing(nodes, cli):
    flags = "relay", "--json", "--power", 10, "--bind", "127.0.0.1:0", "--interval", 0, "--ledger", "ledger"
    relay = nodes.start(*RELAYMARKET, *flags, preexec_fn=room_for(200_000))
    user = nodes.user(relay.address, "ada")
    assert relay.status() == 2
    assert "check that the disk has room" in relay.log[-1]
    assert rows(cli("ledger", "ledger", "--json").stdout) == relay.rows != []
    again = nodes.relay("--ledger", "ledger", "--rounds", len(relay.rows) + 2, bind=relay.address)
    assert (again.status(), user.status()) == (0, 0)
    kept = rows(cli("ledger", "ledger", "--json").stdout)
    assert [row["round"] for row in user.rows] == [row["round"] for row in kept if row["users"]]


def test_a_full_disk_stops_a_user_before_it_accepts_what_it_cannot_record(nodes, cli, tmp_path):
    relay = nodes.relay("--ledger", "ledger.sqlite")
    flags = (
        "user",
        "--json",
        "--connect",
        relay.address,
        "--name",
        "ada",
        "--a",
        1,
        "--b",
        1,
        "--receipts",
        "receipts/ada",
    )
    user = nodes.start(*RELAYMARKET, *flags, preexec_fn=room_for(5000))
    assert user.status() == 2
    assert "Its receipts are whole" in user.log[-1]
    said = cli("audit", ".").stdout
    assert "passed" in said
    assert "No receipt bears out" not in said


def test_half_a_receipt_is_refused_by_readers_and_mended_by_its_user(market):
    path = market.folder.receipts_of("=1+1")
    whole = list(read_receipts(path))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(BadInput, match="cut off"):
        list(read_receipts(path))
    with pytest.raises(BadInput, match="its own file"):
        ReceiptFile(path, "ada")
    with closing(ReceiptFile(path, "=1+1")) as file:
        assert list(file.earlier()) == whole[:-1]
        file.keep(whole[-1])
    assert list(read_receipts(path)) == whole
