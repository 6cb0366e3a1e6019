from functools import partial

from relaymarket.conformance.case import Section, title_of
from relaymarket.conformance.deals import Deal
from relaymarket.conformance.keys import enclose
from relaymarket.conformance.malformed import SPOILERS, Spoiler
from relaymarket.conformance.offer import terms
from relaymarket.conformance.spelling import ENCODINGS, UNKNOWN_FIELDS, Spelling, pack, padded
from relaymarket.conformance.user_bench import UserBench
from relaymarket.conformance.wire import MAX_COUNT, MAX_MESSAGE, Fields, message

section = Section(2, "Frames and encoding")

WHOLE_NUMBERS = Deal("A price of 1 and a grant of 8", terms("fixed", 1.0), [(4096.0, 4.0)], place=(0, 1))


@section.must("U-well-formed")
def every_type(bench: UserBench) -> None:
    """HELLO, REPORT, both verdicts, and whatever comes before the user stops are well-formed."""
    bench.start()
    bench.play()
    bench.open()
    bench.send(*_wrong_offer(bench))
    bench.answer("verdict", rule="U-verdict")
    bench.settle("rejected")
    bench.send(message("end", bench.stamp))
    bench.wait(lambda: bench.exited or bench.got("bye"), bench.patience)


def _spelled(bench: UserBench, spell: Spelling) -> None:
    bench.spell = spell
    bench.start(WHOLE_NUMBERS.book[0])
    bench.play(deal=WHOLE_NUMBERS)


for rule, spellings in ("U-encodings", ENCODINGS), ("U-unknown-fields", UNKNOWN_FIELDS):
    for name, spell in spellings.items():
        section.add(rule, name, title_of(spell), partial(_spelled, spell=spell))


@section.must("U-encodings")
def largest_counts(bench: UserBench) -> None:
    """A restart above 2³², and round 2⁵³ − 1."""
    bench.restart = 2**32 + 1
    bench.start()
    bench.play(MAX_COUNT)


@section.must("U-unknown-fields")
def largest(bench: UserBench) -> None:
    """An unknown field that brings PRICE and GRANT to exactly 16,384 bytes."""
    bench.start()
    bench.open()
    price, grant = bench.offer()
    bench.send_body(padded(price, MAX_MESSAGE - (len(enclose(bytes(256), bench.keys)) - 256)))
    bench.send_frames(padded(grant, MAX_MESSAGE))
    bench.verdict()


def _wrong_offer(bench: UserBench) -> tuple[Fields, Fields]:
    """A PRICE and a GRANT, each of which a user that took it in would reject."""
    price, grant = bench.offer()
    return price | {"commitment": bytes(32)}, grant | {"payment": 2 * grant["payment"]}


def _spoiled(bench: UserBench, spoil: Spoiler) -> None:
    bench.start()
    for fields in bench.opening((bench.run, 0, 9)), message("end", bench.stamp):
        for spoiled in spoil(fields):
            bench.send_frames(spoiled.frame)
    bench.open()
    price, grant = _wrong_offer(bench)
    for spoiled in spoil(price):
        bench.send_body(spoiled.frame)
    for spoiled in spoil(grant):
        bench.send_frames(spoiled.frame)
    bench.send(*bench.offer())
    bench.verdict()


for name, spoil in SPOILERS.items():
    section.add("U-malformed", name, f"{title_of(spoil)} are ignored", partial(_spoiled, spoil=spoil))


@section.must("U-malformed")
def several_frames(bench: UserBench) -> None:
    """An OPEN behind an empty delimiter, or with a second frame, is ignored."""
    bench.start()
    stray = pack(bench.opening((bench.run, 0, 9)))
    bench.send_frames(b"", stray)
    bench.send_frames(stray, b"more")
    bench.play()


@section.must("U-malformed")
def bad_envelopes(bench: UserBench) -> None:
    """SIGNED is ignored around an OPEN, with a signature of 63 bytes, and without keys."""
    bench.start()
    bench.open()

    def signed(fields: Fields, length: int = 64) -> Fields:
        signature = bench.keys.sign(pack(fields)) if bench.keys else bytes(64)
        return message("signed", body=pack(fields), signature=signature[:length])

    bench.send(signed(bench.opening((bench.run, 0, 9))), signed(_wrong_offer(bench)[0], 63 if bench.keys else 64))
    bench.send(*bench.offer())
    bench.verdict()


@section.must("U-version")
def later_version(bench: UserBench) -> None:
    """An OPEN of version 2 gets no answer."""
    bench.start()
    bench.send(bench.opening((bench.run, 0, 9)) | {"version": 2})
    bench.invite()
    bench.until(lambda: bench.got("report") or bench.exited, "a REPORT for the next OPEN, or that the user gives up")
