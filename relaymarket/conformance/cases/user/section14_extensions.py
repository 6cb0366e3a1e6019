from typing import Any

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.extensions import needs
from relaymarket.conformance.harness.user import UserHarness
from relaymarket.conformance.spec.messages import MORE_FIELDS, Fields

section = SpecSection(14, "Agreeing on extensions", keys="either")


@section.must("U-plain-relay")
def uses_none(kit: UserHarness) -> None:
    """With a relay that lists no extension, the user trades and uses none."""
    kit.start()
    kit.play()
    kit.play()
    for found in kit.got("report", "verdict"):
        require(not found.fields.keys() & MORE_FIELDS[found.type].keys(), "no field of an extension", found)


def stops(kit: UserHarness, in_use: list[str], opened: Fields, after_a_round: bool = False, **settings: Any) -> None:
    kit.extensions = in_use
    kit.start(**settings)
    if after_a_round:
        kit.play(1)
    kit.round = 2 if after_a_round else 1
    kit.allow("pass")
    kit.send(kit.opening(kit.stamp) | opened)
    kit.until(lambda: kit.exited, "that the program exits")
    require(kit.programs[-1].status, "an exit status other than 0", 0)


@section.must("U-same-market")
def other_scheme(kit: UserHarness) -> None:
    """A user that was started for the KSBS stops at an OPEN with another scheme."""
    needs(kit, "rules")
    stops(kit, ["rules"], {"scheme": "even"})


@section.must("U-same-market")
def other_scheme_later(kit: UserHarness) -> None:
    """A user stops at an OPEN with another scheme, also after a round with its own."""
    needs(kit, "rules")
    stops(kit, ["rules"], {"scheme": "even"}, after_a_round=True)


@section.must("U-same-market")
def scheme_missing(kit: UserHarness) -> None:
    """A user that was started for another scheme stops when it meets a plain relay."""
    needs(kit, "rules")
    stops(kit, [], {}, scheme="nash")


@section.must("U-same-market")
def open_book_missing(kit: UserHarness) -> None:
    """A user that was started for an open book stops when it meets a plain relay."""
    needs(kit, "open-book")
    stops(kit, [], {}, open_book=1)


@section.must("U-same-market")
def open_book_unwanted(kit: UserHarness) -> None:
    """A user that was not started for an open book stops at an OPEN with one."""
    needs(kit, "open-book")
    stops(kit, ["rules"], {"open_book": True})
