import zmq

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.user import UserHarness
from relaymarket.conformance.spec.keys import SecretKeys

section = SpecSection(10, "Keys", keys="with")

REFUSALS = 20  # after which a user has shown that it keeps to the relay's key


@section.must("U-curve")
def own_key(kit: UserHarness) -> None:
    """The user connects with the CURVE key in its own file."""
    kit.start()
    assert kit.user_keys
    own = kit.user_keys.public.curve
    require(set(kit.client_keys) == {own}, f"the key {own.decode()}", b", ".join(kit.client_keys).decode())


@section.must("U-curve")
def untidy_folder(kit: UserHarness) -> None:
    """The user finds its key by the name inside the file, beside another's, and reads upper-case digits."""
    kit.has_untidy_keys = True
    kit.start(name="z/b")
    assert kit.user_keys
    require(set(kit.client_keys) == {kit.user_keys.public.curve}, "its own key", "another")
    kit.play()


def _meets_impostor(kit: UserHarness, keys: SecretKeys | None) -> None:
    """The first start shows that the program can connect at all."""
    kit.start()
    kit.crash()
    kit.unbind()
    kit.bind(keys)
    heard, refusals = len(kit.heard), kit.watch(kit.router, zmq.EVENT_DISCONNECTED)
    kit.launch(kit.settings)
    kit.wait(lambda: refusals or kit.heard[heard:] or kit.exited, kit.start_limit)
    # A user may fall back to something weaker, at once or after several tries.
    kit.wait(lambda: len(refusals) >= REFUSALS or kit.heard[heard:] or kit.exited, kit.patience)
    kit.wait(lambda: kit.heard[heard:], kit.timer(1))
    for found in kit.heard[heard:]:
        require(False, "no message", found)


@section.must("U-curve")
def plain_server(kit: UserHarness) -> None:
    """The user sends nothing to a server without CURVE."""
    _meets_impostor(kit, None)


@section.must("U-curve")
def other_server(kit: UserHarness) -> None:
    """The user sends nothing to a server with another key than the relay's."""
    _meets_impostor(kit, SecretKeys.new(None))


@section.must("U-sign")
def each_report(kit: UserHarness) -> None:
    """Each REPORT bears the user's signature."""
    kit.start()
    kit.open()  # the harness checks the signature of every REPORT
    kit.open()
