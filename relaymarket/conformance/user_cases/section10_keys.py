import zmq

from relaymarket.conformance.bench import require
from relaymarket.conformance.case import Section
from relaymarket.conformance.keys import SecretKeys
from relaymarket.conformance.user_bench import UserBench

section = Section(10, "Keys", keys="with")

REFUSALS = 20  # after which a user has shown that it keeps to the relay's key


@section.must("U-curve")
def own_key(bench: UserBench) -> None:
    """The user connects with the CURVE key in its own file."""
    bench.start()
    assert bench.user_keys
    own = bench.user_keys.public.curve
    require(set(bench.client_keys) == {own}, f"the key {own.decode()}", b", ".join(bench.client_keys).decode())


def _meets_impostor(bench: UserBench, keys: SecretKeys | None) -> None:
    """The first start shows that the program can connect at all."""
    bench.start()
    bench.crash()
    bench.unbind()
    bench.bind(keys)
    heard, refusals = len(bench.heard), bench.watch(bench.router, zmq.EVENT_DISCONNECTED)
    bench.launch(bench.settings)
    bench.wait(lambda: refusals or bench.heard[heard:] or bench.exited, bench.start_limit)
    # A user may fall back to something weaker, at once or after several tries.
    bench.wait(lambda: len(refusals) >= REFUSALS or bench.heard[heard:] or bench.exited, bench.patience)
    bench.wait(lambda: bench.heard[heard:], bench.timer(1))
    for found in bench.heard[heard:]:
        require(False, "no message", found)


@section.must("U-curve")
def plain_server(bench: UserBench) -> None:
    """The user sends nothing to a server without CURVE."""
    _meets_impostor(bench, None)


@section.must("U-curve")
def other_server(bench: UserBench) -> None:
    """The user sends nothing to a server with another key than the relay's."""
    _meets_impostor(bench, SecretKeys.new(None))


@section.must("U-sign")
def each_report(bench: UserBench) -> None:
    """Each REPORT bears the user's signature."""
    bench.start()
    assert bench.user_keys
    for _ in range(2):
        report = bench.open()
        require(bench.user_keys.public.signed(report), "REPORT with the user's signature", report)
