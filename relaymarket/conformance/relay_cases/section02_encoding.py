import re
from functools import partial

from relaymarket.conformance.bench import require
from relaymarket.conformance.case import Section, title_of
from relaymarket.conformance.keys import enclose
from relaymarket.conformance.malformed import SPOILERS, Spoiler, missing_fields, out_of_range, wrong_types
from relaymarket.conformance.offer import failed_checks
from relaymarket.conformance.relay_bench import RelayBench
from relaymarket.conformance.spelling import ENCODINGS, UNKNOWN_FIELDS, Spelling, pack, padded
from relaymarket.conformance.wire import MAX_MESSAGE, Fields, message

section = Section(2, "Frames and encoding")


@section.must("R-well-formed")
def every_type(bench: RelayBench) -> None:
    """A round, a PING, a RECALL and a refusal are answered with well-formed messages."""
    ann, ben = bench.start()
    bench.round(ann, ben)
    ann.barrier()
    ann.recall(ann.stamp)
    bench.connect(bench.user(same_as=ben)).any_answer()


def _spelled(bench: RelayBench, spell: Spelling) -> None:
    ann, ben = bench.user(), bench.user()
    ann.spell, ann.channel = spell, (300.0, 2.0)
    ben.spell, ben.channel = spell, (4.5, 1.75)
    bench.start([ann, ben])
    for user, offer in zip((ann, ben), bench.round(ann, ben), strict=True):
        failed = failed_checks(bench.opened.fields, user.reported, offer)
        require(not failed, f"a right grant for a and b = {user.channel}", f"one that fails {', '.join(failed)}")
    ann.barrier()
    ann.recall(ann.stamp)


for rule, spellings in ("R-encodings", ENCODINGS), ("R-unknown-fields", UNKNOWN_FIELDS):
    for name, spell in spellings.items():
        section.add(rule, name, title_of(spell), partial(_spelled, spell=spell))


@section.must("R-unknown-fields")
def largest(bench: RelayBench) -> None:
    """An unknown field that brings a REPORT to exactly 16,384 bytes."""
    ann, ben = bench.start()
    bench.open(ann, ben)
    ann.report(padded(ann.draft(), MAX_MESSAGE - (len(enclose(bytes(256), ann.keys)) - 256)))
    ben.report()
    bench.finish(ann, ben)


def _spoiled_reports(bench: RelayBench, spoil: Spoiler) -> None:
    """A relay may drop the sender from the round, so each sends one. Its PASS counts only if that one did not."""
    bench.needs_new_names()
    honest = bench.user()
    senders = [bench.user() for _ in spoil(honest.draft())]
    bench.start([honest, *senders])
    bench.open(honest, *senders)
    for place, sender in enumerate(senders):
        sender.send_body(list(spoil(sender.draft()))[place].frame)
        sender.send("pass")
    honest.report()
    bench.finish(honest)


for name, spoil in SPOILERS.items():
    section.add(
        "R-malformed", name, f"{title_of(spoil)} put nobody in the book", partial(_spoiled_reports, spoil=spoil)
    )


@section.must("R-malformed")
def bad_hellos(bench: RelayBench) -> None:
    """A HELLO with a missing, mistyped or forbidden name or version joins nobody."""
    stranger = bench.user()
    [honest] = bench.start(1)
    bench.connect(stranger)
    for spoil in missing_fields, wrong_types, out_of_range:
        for spoiled in spoil(message("hello", name=stranger.name)):
            stranger.send_frames(spoiled.frame)
            stranger.any_answer()
            require(not stranger.got("welcome"), f"no WELCOME for a HELLO with {spoiled.what}", "WELCOME")
    bench.round(honest)


@section.must("R-malformed")
def bad_verdicts(bench: RelayBench) -> None:
    """A malformed VERDICT accepts nothing."""
    faults: list[Fields] = [{"accepted": 1}, {"accepted": "true"}, {"rule": None}, {"reason": 7}]
    bench.needs_new_names()
    honest, *senders = bench.start(1 + len(faults))
    bench.offered(honest, *senders)
    for sender, fault in zip(senders, faults, strict=True):
        sender.send_frames(pack(message("verdict", sender.stamp, accepted=True) | fault))
        sender.send("verdict", accepted=False)
    bench.accept(honest)
    for sender in senders:
        settle = sender.of_round("settle", "R-settle")
        require(settle["verdict"] != "accepted", "SETTLE that says rejected or silent", settle)


@section.must("R-malformed")
def several_frames(bench: RelayBench) -> None:
    """A REPORT behind an empty delimiter, or with a second frame, does not count."""
    bench.needs_new_names()
    honest, ann, ben = bench.start(3)
    bench.open(honest, ann, ben)
    ann.send_frames(b"", enclose(pack(ann.draft()), ann.keys))
    ben.send_frames(enclose(pack(ben.draft()), ben.keys), b"more")
    for sender in ann, ben:
        sender.send("pass")
    honest.report()
    bench.finish(honest)


@section.must("R-malformed")
def huge_frame(bench: RelayBench) -> None:
    """A REPORT of a megabyte costs only its sender the round."""
    honest, sender = bench.start(brief=True)
    bench.open(honest, sender)
    sender.send_body(padded(sender.draft(), 60_000)[:-1] + bytes(1 << 20))
    honest.report()
    bench.finish(honest)


@section.must("R-malformed", keys="without")
def signed_without_keys(bench: RelayBench) -> None:
    """Without keys, a REPORT inside SIGNED does not count."""
    honest, sender = bench.start()
    bench.open(honest, sender)
    sender.send_frames(pack(message("signed", body=pack(sender.draft()), signature=bytes(64))))
    sender.send("pass")
    honest.report()
    bench.finish(honest)


@section.should("R-malformed-error")
def names_the_fault(bench: RelayBench) -> None:
    """The ERROR names the field at fault, or says `too-large`."""
    bench.needs_new_names()
    ann, ben = bench.start()
    bench.open(ann, ben)
    ann.send_body(pack(ann.draft(salt="sixteen letters!")))
    error = ann.error("malformed")
    require(re.search(r"\bsalt\b", error["reason"]), "a reason that names `salt`", error)
    ben.send_body(padded(ben.draft(), MAX_MESSAGE + 1))
    ben.error("too-large")


@section.must("R-version")
def other_versions(bench: RelayBench) -> None:
    """Another version gets ERROR `version`, whatever else the map holds, and nothing more."""
    stranger = bench.user()
    [ann] = bench.start(1)
    bench.connect(stranger)
    for fields in message("hello", name=stranger.name) | {"version": 2}, {"version": 0}, {"version": 3, "type": 5}:
        stranger.send_frames(pack(fields))
        stranger.error("version")
    stranger.any_answer()
    require(not stranger.got("welcome") + stranger.got("pong"), "that the connection has not joined", "that it has")
    bench.open(ann)
    ann.send_frames(pack(message("pass", ann.stamp) | {"version": 2}))
    ann.error("version")
    ann.report()
    bench.finish(ann)
