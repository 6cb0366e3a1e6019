from functools import partial

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.user import UserHarness

section = SpecSection(9, "Errors and limits")


def _is_stopped_by(kit: UserHarness, code: str) -> None:
    kit.error(code)
    kit.until(lambda: kit.exited, "that the program exits")
    require(kit.programs[-1].status, "an exit status other than 0", 0)


def _gives_up(kit: UserHarness, code: str) -> None:
    kit.answering.clear()
    kit.start()
    _is_stopped_by(kit, code)


for code in "version", "key", "full":
    section.add("U-give-up", code, f"ERROR `{code}` in answer to HELLO", partial(_gives_up, code=code), "SHOULD")


def _carries_on(kit: UserHarness, *codes: str) -> None:
    kit.start()
    for code in codes:
        kit.open()
        kit.error(code)
        kit.finish()


@section.must("U-carry-on")
def known_codes(kit: UserHarness) -> None:
    """ERROR `malformed`, `too-large`, `signature`, `rate` and `suspended` in the middle of a round."""
    _carries_on(kit, "malformed", "too-large", "signature", "rate", "suspended")


@section.must("U-carry-on")
def unknown_code(kit: UserHarness) -> None:
    """An ERROR with a code from a later release."""
    _carries_on(kit, "some-later-code")


@section.should("U-give-up")
def while_joined(kit: UserHarness) -> None:
    """ERROR `key` after some rounds."""
    kit.start()
    kit.play()
    _is_stopped_by(kit, "key")


@section.should("U-give-up")
def on_joining_again(kit: UserHarness) -> None:
    """ERROR `full` in answer to the HELLO of a user that has been in the market before."""
    kit.start()
    kit.play()
    kit.answering.clear()
    kit.start_over()
    _is_stopped_by(kit, "full")
