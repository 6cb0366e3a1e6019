from dataclasses import replace
from functools import partial

from relaymarket.conformance.bench import require
from relaymarket.conformance.case import Section
from relaymarket.conformance.deals import DISHONEST, HOLDING, HONEST, USUAL, Deal
from relaymarket.conformance.keys import SecretKeys, enclose
from relaymarket.conformance.offer import part
from relaymarket.conformance.spelling import pack, widest
from relaymarket.conformance.user_bench import UserBench
from relaymarket.conformance.wire import Message, message

section = Section(7, "A user's checks", keys="either")

RULES = {
    "terms": "U-check-terms",
    "commitment": "U-check-commitment",
    "price-policy": "U-check-policy",
    "grant-range": "U-check-range",
    "surplus": "U-check-surplus",
    "payment": "U-check-payment",
    "totals": "U-check-totals",
}


def _is_judged(bench: UserBench, deal: Deal, accepted: bool) -> None:
    bench.round = deal.round - 1
    bench.start(deal.book[0])
    bench.open(deal=deal)
    if deal.alter and not accepted:
        honest = replace(deal, alter=None).numbers
        for name in (name for name, value in honest.items() if deal.numbers[name] != value):
            bench.note("kit", f"makes {name} {deal.numbers[name]!r}, where {honest[name]!r} is due")
    bench.send(*bench.offer(deal))
    bench.verdict(accepted)


for name, deal in HONEST.items():
    section.add("U-accept", name, deal.title, partial(_is_judged, deal=deal, accepted=True))


@section.must("U-accept", keys="both")
def each_place(bench: UserBench) -> None:
    """Proofs for every place in books of 1 to 7 reports, and for the last of 1,025."""
    bench.start()
    for place in *((index, size) for size in range(1, 8) for index in range(size)), (1024, 1025):
        bench.open()
        offer = USUAL.offer(bench.reported.body, place)
        bench.send(part("price", bench.stamp, offer), part("grant", bench.stamp, offer))
        bench.verdict()
        bench.settle()


def _hold(bench: UserBench, markup: float, accepted: bool) -> None:
    bench.start()
    bench.play(deal=Deal("A new price", HOLDING))
    bench.open(deal=(held := replace(HONEST["held"], markup=markup)))
    bench.send(*bench.offer(held))
    bench.verdict(accepted)


@section.must("U-accept")
def held_as_settled(bench: UserBench) -> None:
    """A held price that is the previous round's."""
    _hold(bench, 1.0, accepted=True)


@section.must("U-check-signature", keys="with")
def bare(bench: UserBench) -> None:
    """PRICE is not inside SIGNED."""
    bench.start()
    bench.open()
    for fields in bench.offer():
        bench.send_frames(pack(fields))
    bench.verdict(accepted=False)


@section.must("U-check-signature", keys="with")
def other_signer(bench: UserBench) -> None:
    """PRICE is signed with another key than the relay's."""
    bench.start()
    bench.open()
    price, grant = bench.offer()
    bench.send_frames(enclose(pack(price), SecretKeys.new(None)))
    bench.send(grant)
    bench.verdict(accepted=False)


@section.must("U-check-signature", keys="with")
def other_bytes(bench: UserBench) -> None:
    """The signature is over another encoding of the PRICE."""
    assert bench.keys
    bench.start()
    bench.open()
    price, grant = bench.offer()
    bench.send(message("signed", body=widest(price), signature=bench.keys.sign(pack(price))), grant)
    bench.verdict(accepted=False)


for check, deals in DISHONEST.items():
    for name, deal in deals.items():
        section.add(RULES[check], name, deal.title, partial(_is_judged, deal=deal, accepted=False))


@section.must("U-check-commitment", keys="both")
def earlier_report(bench: UserBench) -> None:
    """The book holds the user's report of the round before."""
    bench.start()
    bench.play()
    earlier = bench.reported
    bench.open()
    bench.reported = earlier
    bench.send(*bench.offer())
    bench.verdict(accepted=False)


@section.should("U-check-held")
def changed(bench: UserBench) -> None:
    """A held price is not the one that the previous round was settled at."""
    _hold(bench, 1.01, accepted=False)


@section.should("U-reason", keys="both")
def first_failed(bench: UserBench) -> None:
    """A rejection names the first check that failed, and gives a reason."""

    def reject(deal: Deal) -> Message:
        bench.open(deal=deal)
        bench.send(*bench.offer(deal))
        return bench.verdict(accepted=False)

    bench.start()
    overcharge = DISHONEST["payment"]["over"].alter
    for check, deal in [
        *(
            (check, next(deal for deal in deals.values() if deal.book == USUAL.book))
            for check, deals in DISHONEST.items()
        ),
        ("commitment", replace(DISHONEST["commitment"]["other-root"], alter=overcharge)),
        ("payment", replace(DISHONEST["totals"]["withheld"], alter=overcharge)),
    ]:
        verdict = reject(deal)
        named = verdict.fields.get("rule") == check and verdict.fields.get("reason")
        require(named, f"VERDICT with rule={check!r} and a reason", verdict)
        bench.settle("rejected", deal)
