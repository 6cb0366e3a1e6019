from dataclasses import replace
from functools import partial

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.user import UserHarness
from relaymarket.conformance.samples.rounds import DISHONEST, HOLDING, HONEST, PLAIN_ROUND, Sample
from relaymarket.conformance.spec.encodings import pack, widest
from relaymarket.conformance.spec.keys import SecretKeys, to_frame
from relaymarket.conformance.spec.messages import Message, message
from relaymarket.conformance.spec.offers import RULE_OF_CHECK, message_of

section = SpecSection(7, "A user's checks", keys="either")


def _is_judged(kit: UserHarness, sample: Sample, accepted: bool) -> None:
    kit.round = sample.round - 1
    kit.start(sample.book[0])
    kit.open(sample=sample)
    if sample.alter and not accepted:
        honest = replace(sample, alter=None).numbers
        for name in (name for name, value in honest.items() if sample.numbers[name] != value):
            kit.note(f"makes {name} {sample.numbers[name]!r}, where {honest[name]!r} is due")
    kit.send(*kit.offer(sample))
    kit.verdict(accepted)


for name, sample in HONEST.items():
    section.add("U-accept", name, sample.title, partial(_is_judged, sample=sample, accepted=True))


@section.must("U-accept", keys="both")
def each_place(kit: UserHarness) -> None:
    """Proofs for every place in books of 1 to 7 reports, and for the last of 1,025."""
    kit.start()
    for place in *((index, size) for size in range(1, 8) for index in range(size)), (1024, 1025):
        kit.open()
        offer = PLAIN_ROUND.offer(kit.reported.body, place)
        kit.send(message_of("price", kit.stamp, offer), message_of("grant", kit.stamp, offer))
        kit.verdict()
        kit.settle()


def _hold(kit: UserHarness, markup: float, accepted: bool) -> None:
    kit.start()
    kit.play(sample=Sample("A new price", HOLDING))
    kit.open(sample=(held := replace(HONEST["held"], markup=markup)))
    kit.send(*kit.offer(held))
    kit.verdict(accepted)


@section.must("U-accept")
def held_as_settled(kit: UserHarness) -> None:
    """A held price that is the previous round's."""
    _hold(kit, 1.0, accepted=True)


@section.must("U-check-signature", keys="with")
def bare(kit: UserHarness) -> None:
    """PRICE is not inside SIGNED."""
    kit.start()
    kit.open()
    for fields in kit.offer():
        kit.send_frames(pack(fields))
    kit.verdict(accepted=False)


@section.must("U-check-signature", keys="with")
def other_signer(kit: UserHarness) -> None:
    """PRICE is signed with another key than the relay's."""
    kit.start()
    kit.open()
    price, grant = kit.offer()
    kit.send_frames(to_frame(pack(price), SecretKeys.new(None)))
    kit.send(grant)
    kit.verdict(accepted=False)


@section.must("U-check-signature", keys="with")
def other_bytes(kit: UserHarness) -> None:
    """The signature is over another encoding of the PRICE."""
    assert kit.keys
    kit.start()
    kit.open()
    price, grant = kit.offer()
    kit.send(message("signed", body=widest(price), signature=kit.keys.sign(pack(price))), grant)
    kit.verdict(accepted=False)


for check, samples in DISHONEST.items():
    for name, sample in samples.items():
        section.add(RULE_OF_CHECK[check], name, sample.title, partial(_is_judged, sample=sample, accepted=False))


@section.must("U-check-commitment", keys="both")
def earlier_report(kit: UserHarness) -> None:
    """The book holds the user's report of the round before."""
    kit.start()
    kit.play()
    earlier = kit.reported
    kit.open()
    kit.reported = earlier
    kit.send(*kit.offer())
    kit.verdict(accepted=False)


@section.should("U-check-held")
def changed(kit: UserHarness) -> None:
    """A held price is not the one that the previous round was settled at."""
    _hold(kit, 1.01, accepted=False)


@section.should("U-reason", keys="both")
def first_failed(kit: UserHarness) -> None:
    """A rejection names the first check that failed, and gives a reason."""

    def reject(sample: Sample) -> Message:
        kit.open(sample=sample)
        kit.send(*kit.offer(sample))
        return kit.verdict(accepted=False)

    kit.start()
    overcharge = DISHONEST["payment"]["over"].alter
    for check, sample in [
        *(
            (check, next(sample for sample in samples.values() if sample.book == PLAIN_ROUND.book))
            for check, samples in DISHONEST.items()
        ),
        ("commitment", replace(DISHONEST["commitment"]["other-root"], alter=overcharge)),
        ("payment", replace(DISHONEST["totals"]["withheld"], alter=overcharge)),
    ]:
        verdict = reject(sample)
        named = verdict.fields.get("rule") == check and verdict.fields.get("reason")
        require(named, f"VERDICT with rule={check!r} and a reason", verdict)
        kit.settle("rejected", sample)
