import os
from hashlib import sha256

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.extensions import needs
from relaymarket.conformance.harness.played_user import PlayedUser
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.spec.encodings import pack

section = SpecSection(15, "Provable charges")


def _start(kit: RelayHarness, count: int) -> list[PlayedUser]:
    needs(kit, "provable-charges")
    kit.needs_new_names()
    users = [kit.user() for _ in range(count)]
    for user in users:
        user.greeting = {"extensions": ["provable-charges"]}
    return kit.start(users)


def _offered(kit: RelayHarness, users: list[PlayedUser]) -> list[bytes]:
    """A round up to the verdicts. Returns each user's secret."""
    kit.open(*users)
    secrets = [os.urandom(16) for _ in users]
    for user, secret in zip(users, secrets, strict=True):
        user.report(pack(user.draft(secret_hash=sha256(secret).digest())))
    kit.book(*users)
    return secrets


@section.must("R-secret")
def only_with_the_secret(kit: RelayHarness) -> None:
    """An acceptance is charged with its secret, and is silent with none, another user's or the last round's."""
    users = honest, rejecter, lacking, borrower, repeater = _start(kit, 5)
    earlier = _offered(kit, users)
    for user, secret in zip(users, earlier, strict=True):
        user.send("verdict", accepted=True, secret=secret)
    for user in users:
        kit.settled(user)

    secrets = _offered(kit, users)
    rejecter.send("verdict", accepted=False)
    lacking.send("verdict", accepted=True)
    lacking.send("verdict", accepted=True, secret=secrets[2])  # too late, since the first was its answer
    lacking.barrier()
    borrower.send("verdict", accepted=True, secret=secrets[0])
    repeater.send("verdict", accepted=True, secret=earlier[4])
    honest.send("verdict", accepted=True, secret=secrets[0])
    for user, verdict in zip(users, ["accepted", "rejected", "silent", "silent", "silent"], strict=True):
        kit.settled(user, verdict, rule="R-secret")


@section.should("R-secret-error", keys="either")
def says_why(kit: RelayHarness) -> None:
    """An acceptance with no secret, or a wrong one, gets ERROR `secret`."""
    users = ann, ben = _start(kit, 2)
    _offered(kit, users)
    ann.send("verdict", accepted=True)
    ben.send("verdict", accepted=True, secret=bytes(16))
    ann.error("secret")
    ben.error("secret")
