import re
from functools import partial

from relaymarket.conformance.cases.catalogue import SpecSection, title_of
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.samples.malformed import CORRUPTIONS, Corruption, missing_fields, out_of_range, wrong_types
from relaymarket.conformance.spec.encodings import ENCODINGS, UNKNOWN_FIELDS, Encoder, pack, padded
from relaymarket.conformance.spec.keys import SecretKeys, to_frame
from relaymarket.conformance.spec.messages import MAX_MESSAGE, Fields, message
from relaymarket.conformance.spec.offers import failed_checks

section = SpecSection(2, "Frames and encoding")


@section.must("R-well-formed")
def every_type(kit: RelayHarness) -> None:
    """A round, a PING, a RECALL and a refusal are answered with well-formed messages."""
    ann, ben = kit.start()
    kit.round(ann, ben)
    ann.barrier()
    ann.recall(ann.stamp)
    kit.connect(kit.user(same_as=ben)).any_answer()


def _with_encoding(kit: RelayHarness, encode: Encoder) -> None:
    ann, ben = kit.user(), kit.user()
    ann.encode, ann.channel = encode, (300.0, 2.0)
    ben.encode, ben.channel = encode, (4.5, 1.75)
    kit.start([ann, ben])
    for user, offer in zip((ann, ben), kit.round(ann, ben), strict=True):
        failed = failed_checks(kit.opened.fields, user.reported, offer)
        require(not failed, f"a right grant for a and b = {user.channel}", f"one that fails {', '.join(failed)}")
    ann.barrier()
    ann.recall(ann.stamp)


for rule, encoders in ("R-encodings", ENCODINGS), ("R-unknown-fields", UNKNOWN_FIELDS):
    for name, encode in encoders.items():
        section.add(rule, name, title_of(encode), partial(_with_encoding, encode=encode))


@section.must("R-encodings", keys="either")
def largest_integers(kit: RelayHarness) -> None:
    """A real may come as an integer that is too large for a count."""
    ann, ben = kit.start()
    kit.open(ann, ben)
    ann.report(pack(ann.draft(a=2**64 - 1)))
    ben.report(pack(ben.draft(a=2**53 + 1)))
    kit.finish(ann, ben)


@section.must("R-unknown-fields")
def largest(kit: RelayHarness) -> None:
    """An unknown field that brings a REPORT to exactly 16,384 bytes."""
    ann, ben = kit.start()
    kit.open(ann, ben)
    ann.report(padded(ann.draft(), MAX_MESSAGE - (len(to_frame(bytes(256), ann.keys)) - 256)))
    ben.report()
    kit.finish(ann, ben)


def _malformed_reports(kit: RelayHarness, corrupt: Corruption) -> None:
    """A relay may drop the sender from the round, so each sends one. Its PASS counts only if that one did not."""
    kit.needs_new_names()
    honest = kit.user()
    senders = [kit.user() for _ in corrupt(honest.draft())]
    kit.start([honest, *senders])
    kit.open(honest, *senders)
    for place, sender in enumerate(senders):
        sender.send_body(list(corrupt(sender.draft()))[place].frame)
        sender.send("pass")
    honest.report()
    kit.finish(honest)


for name, corrupt in CORRUPTIONS.items():
    section.add(
        "R-malformed", name, f"{title_of(corrupt)} put nobody in the book", partial(_malformed_reports, corrupt=corrupt)
    )


@section.must("R-malformed")
def bad_hellos(kit: RelayHarness) -> None:
    """A HELLO with a missing, mistyped or forbidden name or version joins nobody."""
    stranger = kit.user()
    [honest] = kit.start(1)
    kit.connect(stranger)
    for corrupt in missing_fields, wrong_types, out_of_range:
        for bad in corrupt(message("hello", name=stranger.name)):
            stranger.send_frames(bad.frame)
            stranger.any_answer()
            require(not stranger.got("welcome"), f"no WELCOME for a HELLO with {bad.what}", "WELCOME")
    for edge in "\x1f\x7f\x9f\u2028\u2029\u202a\u2069":
        stranger.hello(name=stranger.name + edge)
        stranger.any_answer()
        require(not stranger.got("welcome"), f"no WELCOME for a name with U+{ord(edge):04X}", "WELCOME")
    kit.round(honest)


@section.must("R-malformed")
def bad_verdicts(kit: RelayHarness) -> None:
    """A malformed VERDICT accepts nothing."""
    faults: list[Fields] = [{"accepted": 1}, {"accepted": "true"}, {"rule": None}, {"reason": 7}]
    kit.needs_new_names()
    honest, *senders = kit.start(2 + len(faults))
    kit.offered(honest, *senders)
    acceptance = message("verdict", honest.stamp, accepted=True)
    in_envelope = to_frame(pack(acceptance), senders[-1].keys or SecretKeys.new(None))
    for sender, frame in zip(senders, [*(pack(acceptance | fault) for fault in faults), in_envelope], strict=True):
        sender.send_frames(frame)
        sender.send("verdict", accepted=False)
    kit.accept(honest)
    for sender in senders:
        settle = sender.of_round("settle", "R-settle")
        require(settle["verdict"] != "accepted", "SETTLE that says rejected or silent", settle)


@section.must("R-malformed")
def several_frames(kit: RelayHarness) -> None:
    """A REPORT behind an empty delimiter, or with a second frame, does not count."""
    kit.needs_new_names()
    honest, ann, ben = kit.start(3)
    kit.open(honest, ann, ben)
    ann.send_frames(b"", to_frame(pack(ann.draft()), ann.keys))
    ben.send_frames(to_frame(pack(ben.draft()), ben.keys), b"more")
    for sender in ann, ben:
        sender.send("pass")
    honest.report()
    kit.finish(honest)


@section.must("R-malformed")
def huge_frame(kit: RelayHarness) -> None:
    """A REPORT of a megabyte costs only its sender the round."""
    honest, sender = kit.start(brief=True)
    kit.open(honest, sender)
    sender.send_body(padded(sender.draft(), 60_000)[:-1] + bytes(1 << 20))
    honest.report()
    kit.finish(honest)


@section.must("R-malformed", keys="without")
def signed_without_keys(kit: RelayHarness) -> None:
    """Without keys, a REPORT inside SIGNED does not count."""
    honest, sender = kit.start()
    kit.open(honest, sender)
    sender.send_frames(pack(message("signed", body=pack(sender.draft()), signature=bytes(64))))
    sender.send("pass")
    honest.report()
    kit.finish(honest)


@section.should("R-malformed-error")
def names_the_fault(kit: RelayHarness) -> None:
    """The ERROR names the field at fault, or says `too-large`."""
    kit.needs_new_names()
    ann, ben, cas = kit.start(3)
    kit.open(ann, ben, cas)
    ann.send_body(pack(ann.draft(salt="sixteen letters!")))
    error = ann.error("malformed")
    require(re.search(r"\bsalt\b", error["reason"]), "a reason that names `salt`", error)
    ben.send_body(padded(ben.draft(), MAX_MESSAGE + 1))
    ben.error("too-large")
    cas.send_body(padded(cas.draft(), 65_000))
    cas.error("too-large")


@section.must("R-version")
def other_versions(kit: RelayHarness) -> None:
    """Another version gets ERROR `version`, whatever else the map holds, and nothing more."""
    stranger = kit.user()
    [ann] = kit.start(1)
    kit.connect(stranger)
    later_hello = message("hello", name=stranger.name) | {"version": 2}
    for fields in later_hello, {"version": 0}, {"version": -1}, {"version": 2**32 + 1}, {"version": 3, "type": 5}:
        stranger.send_frames(pack(fields))
        stranger.error("version")
    stranger.any_answer()
    require(not stranger.got("welcome") + stranger.got("pong"), "that the connection has not joined", "that it has")
    kit.open(ann)
    ann.send_frames(pack(message("pass", ann.stamp) | {"version": 2}))
    ann.error("version")
    ann.report()
    kit.finish(ann)


@section.must("R-well-formed")
def long_faults(kit: RelayHarness) -> None:
    """An ERROR keeps to its own limits, however long the value that it complains of."""
    stranger = kit.user()
    [ann] = kit.start(1)
    kit.connect(stranger)
    long = "é" * 4000
    for changes in {"type": long}, {"name": long}, {"name": long.encode()}, {"version": long}, {"name": [7] * 4000}:
        stranger.hello(**changes)
        stranger.any_answer()
    kit.round(ann)


@section.must("R-version")
def later_report(kit: RelayHarness) -> None:
    """A REPORT of version 2 does not count, also inside a SIGNED of version 1."""
    kit.needs_new_names()
    ann, sender = kit.start()
    kit.open(ann, sender)
    sender.send_body(pack(sender.draft(version=2)))
    sender.send("pass")
    ann.report()
    kit.finish(ann)
