"""How a user finds its relay and joins."""

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.user import UserHarness

section = SpecSection(5, "A user", keys="either")


@section.must("U-hello", keys="both")
def first_message(kit: UserHarness) -> None:
    """The first message is HELLO with the user's name, in any script."""
    kit.start(name=(name := "Zoë-用户-🛰"))
    require(kit.heard[0].fields.get("name") == name, f"HELLO with name={name!r}", kit.heard[0])
    kit.play()


@section.must("U-hello", keys="both")
def relay_comes_later(kit: UserHarness) -> None:
    """A user that starts before its relay waits for it."""
    start_up = kit.start()
    kit.crash()
    kit.unbind()
    kit.launch(kit.settings)
    kit.pause(start_up + kit.timer(1))
    kit.bind(kit.keys)
    kit.joins_again(within=kit.start_limit)
    kit.play()


@section.must("U-hello")
def patience_starts_anew(kit: UserHarness) -> None:
    """A user's patience counts from when it starts joining, each time."""
    patience = kit.timer(5)
    kit.start(patience=patience)
    kit.depends_on_timing()
    for _ in range(3):
        kit.open()
        kit.unbind()
        kit.pause(0.4 * patience)
        kit.bind(kit.keys)
        kit.joins_again()
    kit.play()


@section.should("U-hello-again", keys="both")
def unanswered(kit: UserHarness) -> None:
    """An unanswered HELLO is repeated."""
    kit.answering.remove("hello")
    kit.start()
    kit.answering.add("hello")
    kit.depends_on_timing()
    kit.joins_again(within=3 * kit.node.time_scale + kit.slack)
    kit.play()
