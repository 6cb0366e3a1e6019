import os
from hashlib import sha256

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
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


@section.must("R-secret", keys="either")
def after_joining_again(kit: RelayHarness) -> None:
    """The secret is still needed of a user that joins again, before the offer or after it."""
    holder, *users = _start(kit, 3)

    def join_again(user: PlayedUser) -> PlayedUser:
        user.barrier()
        user.disconnect()
        again = kit.user(same_as=user)
        again.greeting, again.reported = user.greeting, user.reported
        kit.join(again)
        again.barrier()
        again.stamp = holder.stamp
        return again

    kit.open(holder, *users)
    for user in users:
        user.report(pack(user.draft(secret_hash=os.urandom(32))))
    early = join_again(users[0])
    early.report(early.reported.body)
    early.barrier()
    holder.report()
    kit.book(holder, early, users[1])
    late = join_again(users[1])
    kit.offers[late] = kit.offers[users[1]]
    for user in early, late:
        user.send("verdict", accepted=True)
        user.barrier()
    kit.accept(holder)
    for user in early, late:
        kit.settled(user, "silent", rule="R-secret")


@section.must("R-secret", keys="either")
def wrong_length(kit: RelayHarness) -> None:
    """A secret of another length than 16 bytes proves nothing, although it has the report's hash."""
    secrets = [bytes(length) for length in (0, 15, 17, 32, 16 + 256)]
    users = _start(kit, len(secrets))
    kit.open(*users)
    for user, secret in zip(users, secrets, strict=True):
        user.report(pack(user.draft(secret_hash=sha256(secret).digest())))
    kit.book(*users)
    for user, secret in zip(users, secrets, strict=True):
        user.send("verdict", accepted=True, secret=secret)
        user.send("verdict", accepted=False)
    for user in users:
        settle = user.of_round("settle", "R-settle", kit.patience + kit.deadline)
        require(settle["verdict"] != "accepted", "SETTLE that says rejected or silent", settle)


@section.should("R-secret-error", keys="either")
def says_why(kit: RelayHarness) -> None:
    """An acceptance with no secret, or a wrong one, gets ERROR `secret`."""
    users = ann, ben = _start(kit, 2)
    _offered(kit, users)
    ann.send("verdict", accepted=True)
    ben.send("verdict", accepted=True, secret=bytes(16))
    ann.error("secret")
    ben.error("secret")
