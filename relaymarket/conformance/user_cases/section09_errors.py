from functools import partial

from relaymarket.conformance.bench import require
from relaymarket.conformance.case import Section
from relaymarket.conformance.user_bench import UserBench

section = Section(9, "Errors and limits")


def _gives_up(bench: UserBench, code: str) -> None:
    bench.answering.clear()
    bench.start()
    bench.error(code)
    bench.until(lambda: bench.exited, "that the program exits")
    require(bench.programs[-1].status, "an exit status other than 0", 0)


for code in "version", "key", "full":
    section.add("U-give-up", code, f"ERROR `{code}` in answer to HELLO", partial(_gives_up, code=code), "SHOULD")


def _carries_on(bench: UserBench, *codes: str) -> None:
    bench.start()
    for code in codes:
        bench.open()
        bench.error(code)
        bench.finish()


@section.must("U-carry-on")
def known_codes(bench: UserBench) -> None:
    """ERROR `malformed`, `too-large`, `signature`, `rate` and `suspended` in the middle of a round."""
    _carries_on(bench, "malformed", "too-large", "signature", "rate", "suspended")


@section.must("U-carry-on")
def unknown_code(bench: UserBench) -> None:
    """An ERROR with a code from a later release."""
    _carries_on(bench, "some-later-code")
