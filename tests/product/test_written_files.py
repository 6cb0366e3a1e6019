"""No flag that writes may harm a file of another kind, and each may write over its own."""

import errno
import shutil
from contextlib import closing
from pathlib import Path

import pytest

from protocol.errors import BadInput
from protocol.trace import Trace
from relaymarket import Channel, run_study, run_user
from relaymarket.output_files import FIGURE, check_own_kind, writing_to
from user_node.receipts import ReceiptFile

STORED = Path(__file__).with_name("stored-v1") / "unsigned"
USER = ["user", "--connect", "tcp://127.0.0.1:1", "--name", "zoe", "--a", 1, "--b", 1, "--patience", 0]
RELAY = ["relay", "--bind", "tcp://127.0.0.1:0", "--power", 1, "--users", 1]
CONFORM = ["conform", "user", "--only", "2"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("command", "name", "source"),
    [
        ([*CONFORM, "--html"], "x.html", "ledger.sqlite"),
        ([*CONFORM, "--junit"], "x.xml", "scenario.toml"),
        ([*CONFORM, "--trace"], "x.jsonl", "receipts/ada.jsonl"),
        ([*RELAY, "--trace"], "x.jsonl", "ledger.sqlite"),
        ([*RELAY, "--ledger"], "x.sqlite", "receipts/ada.jsonl"),
        ([*USER, "--trace"], "x.jsonl", "receipts/ada.jsonl"),
        ([*USER, "--receipts"], "x.jsonl", "rounds.jsonl"),
        (["report", STORED, "--out"], "x.html", "ledger.sqlite"),
        (["study", "fading", "--vary", "users=2", "--plot"], "x.pdf", "ledger.sqlite"),
    ],
)
def test_another_kind_of_file_is_left_as_it_is(cli, tmp_path, command, name, source):
    shutil.copy(STORED / source, tmp_path / name)
    assert name in cli(*command, name, status=2).stderr
    assert (tmp_path / name).read_bytes() == (STORED / source).read_bytes()


@pytest.mark.long
def test_a_report_replaces_its_own_page_and_nobody_elses(cli, tmp_path):
    for _ in range(2):
        cli("report", STORED, "--out", "x.html")
    (tmp_path / "x.html").write_text(theirs := "<!doctype html><p>A lab's own notes.")
    assert "not a page from relaymarket" in cli("report", STORED, "--out", "x.html", status=2).stderr
    assert (tmp_path / "x.html").read_text() == theirs


@pytest.mark.slow
def test_the_kit_writes_over_its_own_reports_but_not_two_into_one(cli):
    case = cli("conform", "user", "--list", "--json").stdout.split('"')[3]
    flags = ["conform", "user", "--only", case, "--without-keys", "--html", "h", "--junit", "j", "--trace"]
    cli(*flags, "t")
    cli(*flags, "t")
    assert "both name" in cli("conform", "user", "--html", "new", "--junit", "./new", status=2).stderr


@pytest.mark.long
@pytest.mark.parametrize("name", ["a.png", "a.pdf", "a.svg"])
def test_a_figure_may_be_drawn_again_but_an_article_is_kept(tmp_path, name):
    run_study("fading", "users", [2], trials=10, jobs=1, plot=tmp_path / name)
    check_own_kind(tmp_path / name, FIGURE, "--plot")
    (tmp_path / name).write_bytes(b"%PDF-1.5\n%\xd0\xd4\xc5\xd8\n")
    with pytest.raises(BadInput, match="left as it is"):
        run_study("fading", "users", [2], trials=10, jobs=1, plot=tmp_path / name)


def test_a_trace_is_carried_on_but_shares_its_file_with_nothing(tmp_path):
    for _ in range(2):
        with closing(Trace(tmp_path / "trace")) as trace:
            trace.write("in", "relay", b"\x80")
    assert len((tmp_path / "trace").read_text().splitlines()) == 2
    with closing(Trace(tmp_path / "both")), pytest.raises(BadInput):
        ReceiptFile(tmp_path / "both", "ada")
    (tmp_path / "ledger").write_text("")
    with pytest.raises(BadInput, match="SQLite keeps"):
        run_user("127.0.0.1:1", "ada", Channel(1, 1), patience=0, trace=tmp_path / "ledger-wal")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux")
def test_a_full_disk_is_named(tmp_path):
    with pytest.raises(OSError) as caught, writing_to(tmp_path):
        Path("/dev/full").write_text("x")
    assert (caught.value.errno, caught.value.filename) == (errno.ENOSPC, str(tmp_path))
