"""Which answers count, and how a book is settled."""

import struct

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.spec.encodings import pack
from relaymarket.conformance.spec.messages import TERMS, Stamp

section = SpecSection(4, "The relay", keys="either")

# Which answers count


def _other_stamps(stamp: Stamp) -> list[Stamp]:
    run, restart, round = stamp
    other_run = run.translate(str.maketrans("0123456789abcdef", "123456789abcdef0"))
    return [
        (other_run, restart, round),
        (run, restart + 1, round),
        (run, restart, round - 1),
        (run, restart, round + 1),
    ]


@section.must("R-stale", keys="both")
def other_stamp(kit: RelayHarness) -> None:
    """A REPORT, PASS or VERDICT of another run, restart or round does not count."""
    ann, ben = kit.start()
    kit.round(ann, ben)
    kit.open(ann, ben)
    for stamp in _other_stamps(ann.stamp):
        ann.send_body(pack(ann.draft(stamp, a=99.0)))
        ben.send("pass", stamp)
    ann.report()
    ben.report()
    kit.book(ann, ben)
    for stamp in _other_stamps(ann.stamp):
        ann.send("verdict", stamp, accepted=False)
    kit.accept(ann, ben)


@section.must("R-stale")
def wrong_state(kit: RelayHarness) -> None:
    """A VERDICT before the price, and a REPORT or PASS after it, do not count."""
    ann, ben = kit.start()
    kit.open(ann, ben)
    ann.send("verdict", accepted=False)
    ann.report()
    ben.send("pass")
    kit.book(ann)
    ben.report()
    ben.barrier()
    ann.send("pass")
    kit.accept(ann)
    kit.round(ann, passing=[ben])


@section.must("R-first")
def second_answers(kit: RelayHarness) -> None:
    """A second REPORT, PASS or VERDICT changes nothing."""
    ann, ben, cas, last = kit.start(4)
    kit.open(ann, ben, cas, last)
    ann.report()
    ann.send_body(pack(ann.draft(a=99.0)))
    ben.report()
    ben.send("pass")
    cas.send("pass")
    cas.report()
    for user in ann, ben, cas:
        user.barrier()
    last.report()
    kit.book(ann, ben, last)
    ann.send("verdict", accepted=True)
    ann.send("verdict", accepted=False)
    ann.barrier()
    kit.accept(ben, last)
    kit.settled(ann)


# The book and its settlement


@section.must("R-book")
def non_buyers(kit: RelayHarness) -> None:
    """Users that buy nothing are in the book, one that passes is not, and PRICE has the terms of OPEN."""
    ann, ben, cas, passing = kit.start(4)
    ben.channel, cas.channel = (0.0, 0.0), (1e-30, 1e-30)
    for offer in kit.round(ann, ben, cas, passing=[passing]):
        opened, priced = ({name: fields[name] for name in TERMS} for fields in (kit.opened.fields, offer))
        require(priced == opened, f"PRICE with {opened}", priced)


@section.must("R-same-price", keys="both")
def three_users(kit: RelayHarness) -> None:
    """Three users get one PRICE, byte for byte."""
    users = kit.start(3)
    kit.round(*users)
    frames = {price.frame for user in users for price in user.got("price", round=user.stamp[2])}
    require(len(frames) == 1, "the same bytes for all", f"{len(frames)} different frames")


@section.must("R-private", keys="both")
def other_reports(kit: RelayHarness) -> None:
    """Nothing that a user is sent holds another's a, b or salt."""
    ann, ben = kit.start()
    ben.channel = 5.918273645546372, 0.8372615049382716
    kit.round(ann, ben)
    ann.recall(ann.stamp)
    secrets = {"salt": [ben.reported["salt"], ben.reported["salt"].hex().encode()]}
    for name in "ab":
        value = ben.reported[name]
        secrets[name] = [struct.pack(">d", value), struct.pack("<d", value), repr(value)[:12].encode()]
    for found in ann.heard:
        for name, forms in secrets.items():
            require(not any(form in found.frame for form in forms), f"nothing with the {name} of {ben.label}", found)


@section.must("R-settle")
def one_rejects(kit: RelayHarness) -> None:
    """Each SETTLE has its user's verdict and grant, whatever the others said."""
    kit.needs_new_names()
    ann, ben, cas = kit.start(3)
    kit.offered(ann, ben, cas)
    cas.send("verdict", accepted=False, rule="surplus", reason="rejected by the conformance kit")
    kit.accept(ann, ben)
    kit.settled(cas, "rejected")


@section.must("R-recall", keys="both")
def finished_rounds(kit: RelayHarness) -> None:
    """RECALL on a new connection gets the last two rounds' SETTLE again, and `absent` for a round that was passed."""
    ann, ben = kit.start()
    kit.round(ben, passing=[ann])
    kit.round(ann, ben)
    settled = ann.got("settle", round=ann.stamp[2])[0]
    run, restart, round = ann.stamp
    kit.join(again := kit.user(same_as=ann))
    recalled = again.recall(ann.stamp)
    require(recalled.fields == settled.fields, f"the same SETTLE as before: {settled.fields}", recalled)
    passed = again.recall((run, restart, round - 1))
    nothing = {"verdict": "absent", "price": 0, "k": 0, "grant": 0, "payment": 0}
    require(nothing.items() <= passed.fields.items(), f"SETTLE with {nothing}", passed)


def _rejects(kit: RelayHarness, is_evasive: bool) -> None:
    kit.needs_new_names()
    ann, rejecter = kit.start()
    kit.open(ann, rejecter)
    for rejects in [True, False] * 10 if is_evasive else [True] * 10:
        ann.report()
        if rejects:
            rejecter.report()
            kit.book(ann, rejecter)
            rejecter.send("verdict", accepted=False)
        else:
            rejecter.send("pass")
            kit.book(ann)
        if is_evasive and rejects:
            rejecter.barrier()
            rejecter.disconnect()
            kit.join(rejecter := kit.user(same_as=rejecter))
        kit.accept(ann)
        kit.open(ann)
        rejecter.barrier()
        if rejecter.got("error", code="suspended") or not rejecter.got("open", round=ann.stamp[2]):
            return
        rejecter.stamp = ann.stamp
    require(False, "a round without the rejecter", "OPEN for it after its tenth rejection")


@section.should("R-rejecter")
def ten_rejections(kit: RelayHarness) -> None:
    """A user that rejects ten correct grants is suspended."""
    _rejects(kit, is_evasive=False)


@section.should("R-rejecter")
def evasive(kit: RelayHarness) -> None:
    """So is one that joins again, and passes a round, after each rejection."""
    _rejects(kit, is_evasive=True)
