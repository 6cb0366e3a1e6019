from typing import Any

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.extensions import ALWAYS_IN_USE, needs
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.samples.malformed import out_of_range
from relaymarket.conformance.spec.messages import Fields, message

section = SpecSection(14, "Agreeing on extensions", keys="either")


@section.must("R-extensions")
def only_those_listed(kit: RelayHarness) -> None:
    """WELCOME lists no extension that HELLO did not, and 16 unknown names do no harm."""
    users = [kit.user() for _ in range(3)]
    users[0].greeting = {"extensions": [f"later-{number}".ljust(32, "é") for number in range(16)]}
    users[1].greeting = {"extensions": ["later", "rules"]}
    kit.start(users)
    for user, allowed in zip(users, ([], ["rules"], []), strict=True):
        listed = user.welcome.fields.get("extensions", [])
        require(set(listed) <= set(allowed), f"WELCOME with no other extensions than {allowed}", listed)
    kit.round(*users)


@section.must("R-plain-user")
def beside_extended_users(kit: RelayHarness) -> None:
    """A user that lists no extension trades beside one that does."""
    plain, extended = kit.user(), kit.user()
    extended.greeting = {"extensions": ALWAYS_IN_USE, "scheme": "ksbs"}
    kit.round(*kit.start([extended, plain]))


def _are_refused(kit: RelayHarness, admitted: Fields, refused: list[Fields], **settings: Any) -> None:
    ann, *strangers = (kit.user() for _ in range(1 + len(refused)))
    ann.greeting = admitted
    kit.start([ann], **settings)
    for stranger, greeting in zip(strangers, refused, strict=True):
        stranger.greeting = greeting
        kit.connect(stranger).hello()
        answer = stranger.take(lambda found: found.type in ("welcome", "error"), "ERROR `version`", None)
        is_refused = answer.fields.get("code") == "version" and answer["reason"]
        require(is_refused, f"ERROR `version`, with a reason, for a HELLO with {greeting or 'no extensions'}", answer)


@section.must("R-same-market")
def other_scheme_asked_for(kit: RelayHarness) -> None:
    """A relay with the KSBS refuses a user that was started for another scheme."""
    needs(kit, "rules")
    refused: list[Fields] = [{"extensions": ["rules"], "scheme": name} for name in ("nash", "KSBS", "ksbs2", "any ")]
    _are_refused(kit, {"extensions": ["rules"], "scheme": "any"}, refused)


@section.must("R-same-market")
def scheme_needed(kit: RelayHarness) -> None:
    """A relay with another scheme refuses a plain user, and one that was started for the KSBS."""
    needs(kit, "rules")
    refused: list[Fields] = [{}, {"extensions": ["rules"]}, {"extensions": ["rules"], "scheme": "vcg"}]
    _are_refused(kit, {"extensions": ["rules"], "scheme": "even"}, refused, scheme="even")


@section.must("R-same-market")
def open_book_needed(kit: RelayHarness) -> None:
    """A relay with an open book refuses a user that was not started for one."""
    needs(kit, "open-book")
    _are_refused(kit, {"extensions": ["open-book"]}, [{}, {"extensions": ALWAYS_IN_USE}], open_book=1)


@section.must("R-same-market")
def open_book_asked_for(kit: RelayHarness) -> None:
    """A relay without an open book refuses a user that was started for one."""
    needs(kit, "open-book")
    _are_refused(kit, {}, [{"extensions": ["open-book"]}])


@section.must("R-extensions")
def too_many(kit: RelayHarness) -> None:
    """A HELLO with 17 extensions, a name of 33 code points among them, or a malformed scheme joins nobody."""
    needs(kit, "rules")
    stranger = kit.user()
    kit.start(1)
    kit.connect(stranger)
    for bad in out_of_range(message("hello", name=stranger.name, extensions=["rules"], scheme="any")):
        stranger.send_frames(bad.frame)
        stranger.any_answer()
        require(not stranger.got("welcome"), f"no WELCOME for a HELLO with {bad.what}", "WELCOME", "R-malformed")
