"""Receipts as operators leave them: repeated, copied, cut, missing, or without a ledger."""

import json
import shutil

import pytest
from finished_runs import broken, edit, finished
from programs import rows

from protocol.keys import make_keys
from relaymarket.results.audit import rounds as round_walk
from relaymarket.results.audit.run import Audit, audit_round
from relaymarket.results.folder import RunFolder


@pytest.fixture(autouse=True)
def small_pages(monkeypatch):
    """Five rounds then cross the edges of pages, as a long run does."""
    monkeypatch.setattr(round_walk, "PAGE_ROUNDS", 2)
    monkeypatch.setattr("relaymarket.results.audit.receipts_alone.PAGE_ROUNDS", 2)


@pytest.fixture
def run(tmp_path):
    return finished(tmp_path / "run")


def passed(folder):
    audit = Audit(folder)
    assert list(audit.findings()) == []
    return audit


def lines_of(folder, name):
    """The header, then a verdict and a settlement for each round."""
    return folder.receipts_of(name).read_text().splitlines(keepends=True)


def rewrite(folder, name, line, change):
    lines = lines_of(folder, name)
    change(receipt := json.loads(lines[line]))
    lines[line] = json.dumps(receipt) + "\n"
    folder.receipts_of(name).write_text("".join(lines))


@pytest.mark.parametrize("with_ledger", [True, False])
def test_identical_repeats_are_passed_over(run, with_ledger):
    if not with_ledger:
        run.ledger.unlink()
    lines = lines_of(run, "ada")
    run.receipts_of("ada").write_text("".join(line * 2 for line in lines))
    shutil.copy(run.receipts_of("ben"), run.receipts / "ben (copy).jsonl")
    audit = passed(run)
    assert audit.receipts == 20 and "ada" not in "".join(audit.notes)
    run.receipts_of("ada").write_text("".join(lines * 2))
    passed(run)


def test_a_users_receipts_may_be_split_over_files_in_any_order(run):
    header, *lines = lines_of(run, "ada")
    (run.receipts / "ada.1.jsonl").write_text("".join([header, *lines[7:], *lines[1:5]]))
    run.receipts_of("ada").write_text("".join([header, *lines[5:7], lines[0]]))
    assert passed(run).unsupported.total() == 0


def test_a_copy_of_another_users_receipts_hides_nothing(run):
    shutil.copy(run.receipts_of("ada"), run.receipts_of("ben"))
    audit = passed(run)
    assert audit.as_row()["unsupported"] == {"ben": [(1, 5)]}
    said = "No receipt bears out 5 of the 10 grants recorded as accepted. Receipts are missing for ben (rounds 1 to 5)."
    assert said in audit.notes


def test_anothers_receipts_under_a_new_header_accuse_nobody(run):
    run.receipts_of("ben").write_text("".join(lines_of(run, "ben")[:1] + lines_of(run, "ada")[1:]))
    notes = " ".join(passed(run).notes)
    assert "is headed ben, but line 2 is a receipt of ada" in notes and "missing for ben" in notes


@pytest.mark.parametrize(
    ("spoil", "said", "unsupported"),
    [
        (lambda lines: [], "ada.jsonl is empty", "are missing for ada (rounds 1 to 5)"),
        (lambda lines: ["PNG" * 30_000], "ada.jsonl is not a file of receipts", "are missing for ada"),
        (lambda lines: lines[:5], "", "end early for ada (rounds 3 to 5)"),
        (lambda lines: [*lines[:7], lines[7][:40]], "cut off in the middle of line 8", "end early for ada (rounds 4"),
        (lambda lines: [*lines[:3], "\0\0\n", *lines[4:]], "line 4: not a receipt", "have gaps for ada (round 2)"),
    ],
    ids=["empty", "foreign", "short", "cut", "garbled"],
)
def test_a_damaged_file_is_named_and_the_rest_is_audited(run, spoil, said, unsupported):
    run.receipts_of("ada").write_text("".join(spoil(lines_of(run, "ada"))))
    notes = " ".join(passed(run).notes)
    assert said in notes and unsupported in notes
    rewrite(run, "ben", 10, lambda settlement: settlement.update(payment=1e-3))
    assert broken(run) == {(5, "ben", "settlement")}


@pytest.mark.parametrize("field", ["rule", "reason"])
def test_a_rejection_must_be_recorded_as_it_was_given(tmp_path, field):
    def reject(name, message):
        is_target = (name, message["type"], message.get("round")) == ("ben", "verdict", 2)
        return {**message, **objection} if is_target else message

    objection = {"accepted": False, "rule": "payment", "reason": "too dear"}
    run = finished(tmp_path, meddle=reject)
    rewrite(run, "ben", 3, lambda receipt: receipt["verdict"].update(objection))
    passed(run)
    rewrite(run, "ben", 3, lambda receipt: receipt["verdict"].update({field: "surplus"}))
    assert broken(run) == {(2, "ben", "false-verdict")}


@pytest.mark.parametrize("with_ledger", [True, False])
def test_a_receipts_signature_is_checked(tmp_path, with_ledger):
    run = finished(tmp_path, keyed=True)
    if not with_ledger:
        run.ledger.unlink()
    rewrite(run, "ada", 5, lambda receipt: receipt.update(signature=json.loads(lines_of(run, "ada")[1])["signature"]))
    assert broken(run) == {(3, "ada", "signature")}


def test_receipts_alone_say_what_they_leave_unchecked(tmp_path, cli):
    run = finished(tmp_path / "run", keyed=True)
    run.ledger.unlink()
    [whole] = rows(cli("audit", "run", "--json").stdout)
    assert (whole["passed"], whole["rounds"], whole["receipts"]) == (True, 5, 20)
    assert "audited alone" in whole["notes"][-1]
    shutil.copy(run.receipts_of("ada"), tmp_path / "mine.txt")
    said = cli("audit", "mine.txt", "--keys", "run/keys").stdout
    assert "whole book in 5 of 5 books" in said and "5 rounds and 10 receipts passed" in said
    make_keys(tmp_path / "others", [])
    assert (1, "ada", "signature") in broken(RunFolder.open(run.receipts), tmp_path / "others")


def test_receipts_alone_show_a_charge_that_was_not_agreed(run):
    run.ledger.unlink()
    rewrite(run, "ada", 4, lambda settlement: settlement.update(payment=1e3))
    rewrite(run, "ben", 5, lambda receipt: receipt["verdict"].update(accepted=False))
    lines = lines_of(run, "ben")
    run.receipts_of("ben").write_text("".join(lines[:9] + lines[10:]))
    assert broken(run) == {(2, "ada", "settlement"), (3, "ben", "false-verdict"), (5, "ben", "false-verdict")}


def test_receipts_alone_may_span_two_runs(run, tmp_path):
    run.ledger.unlink()
    later = finished(tmp_path / "later", rounds=3)
    run.receipts_of("ada").write_text("".join(lines_of(run, "ada") + lines_of(later, "ada")[1:]))
    audit = passed(run)
    assert (audit.rounds, audit.receipts) == (8, 26)


def test_one_round_is_audited_from_the_ends_of_the_files(tmp_path):
    run = finished(tmp_path, rounds=60)
    assert audit_round(run, 60) == audit_round(run, 1) == []
    rewrite(run, "ada", 120, lambda settlement: settlement.update(payment=1e3))
    edit(run, "UPDATE rounds SET seconds = 9 WHERE round IN (59, 60)")
    assert [(finding.round, finding.rule) for finding in audit_round(run, 60)] == [
        (60, "ledger-edited"),
        (60, "settlement"),
    ]
