from functools import partial

from relaymarket.conformance.cases.catalogue import SpecSection, title_of
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.user import UserHarness
from relaymarket.conformance.samples.malformed import CORRUPTIONS, Corruption
from relaymarket.conformance.samples.rounds import Sample
from relaymarket.conformance.spec.encodings import ENCODINGS, UNKNOWN_FIELDS, Encoder, pack, padded
from relaymarket.conformance.spec.keys import to_frame
from relaymarket.conformance.spec.messages import MAX_COUNT, MAX_MESSAGE, Fields, message
from relaymarket.conformance.spec.offers import terms

section = SpecSection(2, "Frames and encoding")

WHOLE_NUMBERS = Sample("A price of 1 and a grant of 8", terms("fixed", 1.0), [(4096.0, 4.0)], place=(0, 1))


@section.must("U-well-formed")
def every_type(kit: UserHarness) -> None:
    """HELLO, REPORT, both verdicts, and whatever comes before the user stops are well-formed."""
    kit.start()
    kit.play()
    kit.open()
    kit.send(*_wrong_offer(kit))
    kit.answer("verdict", rule="U-verdict")
    kit.settle("rejected")
    kit.send(message("end", kit.stamp))
    kit.wait(lambda: kit.exited or kit.got("bye"), kit.patience)


def _with_encoding(kit: UserHarness, encode: Encoder) -> None:
    kit.encode = encode
    kit.start(WHOLE_NUMBERS.book[0])
    kit.play(sample=WHOLE_NUMBERS)


for rule, encoders in ("U-encodings", ENCODINGS), ("U-unknown-fields", UNKNOWN_FIELDS):
    for name, encode in encoders.items():
        section.add(rule, name, title_of(encode), partial(_with_encoding, encode=encode))


@section.must("U-encodings")
def largest_counts(kit: UserHarness) -> None:
    """A restart above 2³², and round 2⁵³ − 1."""
    kit.restart = 2**32 + 1
    kit.start()
    kit.play(MAX_COUNT)


@section.must("U-unknown-fields")
def largest(kit: UserHarness) -> None:
    """An unknown field that brings PRICE and GRANT to exactly 16,384 bytes."""
    kit.start()
    kit.open()
    price, grant = kit.offer()
    kit.send_body(padded(price, MAX_MESSAGE - (len(to_frame(bytes(256), kit.keys)) - 256)))
    kit.send_frames(padded(grant, MAX_MESSAGE))
    kit.verdict()


def _wrong_offer(kit: UserHarness) -> tuple[Fields, Fields]:
    """A PRICE and a GRANT, each of which a user that took it in would reject."""
    price, grant = kit.offer()
    return price | {"commitment": bytes(32)}, grant | {"payment": 2 * grant["payment"]}


def _ignores_malformed(kit: UserHarness, corrupt: Corruption) -> None:
    kit.start()
    for fields in kit.opening((kit.run, 0, 9)), message("end", kit.stamp):
        for bad in corrupt(fields):
            kit.send_frames(bad.frame)
    kit.open()
    price, grant = _wrong_offer(kit)
    for bad in corrupt(price):
        kit.send_body(bad.frame)
    for bad in corrupt(grant):
        kit.send_frames(bad.frame)
    kit.send(*kit.offer())
    kit.verdict()


for name, corrupt in CORRUPTIONS.items():
    section.add("U-malformed", name, f"{title_of(corrupt)} are ignored", partial(_ignores_malformed, corrupt=corrupt))


@section.must("U-malformed")
def several_frames(kit: UserHarness) -> None:
    """An OPEN behind an empty delimiter, or with a second frame, is ignored."""
    kit.start()
    stray = pack(kit.opening((kit.run, 0, 9)))
    kit.send_frames(b"", stray)
    kit.send_frames(stray, b"more")
    kit.play()


@section.must("U-malformed")
def bad_envelopes(kit: UserHarness) -> None:
    """SIGNED is ignored around an OPEN, with a signature of 63 bytes, and without keys."""
    kit.start()
    kit.open()

    def signed(fields: Fields, length: int = 64) -> Fields:
        signature = kit.keys.sign(pack(fields)) if kit.keys else bytes(64)
        return message("signed", body=pack(fields), signature=signature[:length])

    kit.send(signed(kit.opening((kit.run, 0, 9))), signed(_wrong_offer(kit)[0], 63 if kit.keys else 64))
    kit.send(*kit.offer())
    kit.verdict()


@section.must("U-version")
def later_version(kit: UserHarness) -> None:
    """An OPEN of version 2 gets no answer."""
    kit.start()
    kit.send(kit.opening((kit.run, 0, 9)) | {"version": 2})
    kit.send_open()
    kit.until(lambda: kit.got("report") or kit.exited, "a REPORT for the next OPEN, or that the user gives up")


@section.must("U-version")
def later_offer(kit: UserHarness) -> None:
    """A PRICE of version 2 is not judged, also inside a SIGNED of version 1."""
    kit.start()
    kit.open()
    price, grant = _wrong_offer(kit)
    kit.send(price | {"version": 2}, grant | {"version": 2}, *kit.offer())
    kit.allow("verdict")
    kit.until(lambda: kit.got("verdict") or kit.exited, "a VERDICT on the next offer, or that the user gives up")
    for verdict in kit.got("verdict"):
        require(verdict["accepted"], "a VERDICT on the offer of version 1", verdict)
