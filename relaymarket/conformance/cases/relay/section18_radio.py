from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.air import PlayedAir, mean_power
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.extensions import needs
from relaymarket.conformance.harness.played_user import PlayedUser
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.spec.encodings import pack
from relaymarket.conformance.spec.solver import at_most

section = SpecSection(18, "The radio", keys="without")


def _start(kit: RelayHarness, is_air_up: bool = True) -> tuple[PlayedAir, list[PlayedUser]]:
    needs(kit, "radio")
    air = PlayedAir(kit, is_air_up)
    users = [kit.user() for _ in range(3)]
    for user in users:
        user.greeting = {"extensions": ["radio"]}
    kit.start(users, air=air.address, price="0.5x")
    kit.depends_on_timing()
    return air, users


def _sound(kit: RelayHarness, air: PlayedAir, users: list[PlayedUser]) -> None:
    """Opens a round, and gives each user the a that the relay estimates from its pilots."""
    stamp = kit.open(*users).stamp
    assert stamp
    kit.until(lambda: air.got("send", stamp, part="pilots"), "the relay's pilots on the air")
    for user in users:
        air.deliver(stamp, "pilots", user.name, snr=user.channel[0])
    kit.until(lambda: all(air.got("estimate", stamp, name=user.name) for user in users), "an estimate for each user")
    for user in users:
        user.channel = air.got("estimate", stamp, name=user.name)[0]["a"], 1.3


@section.must("R-estimate")
def other_a(kit: RelayHarness) -> None:
    """A report is left out if its a is twice the relay's estimate, or half."""
    air, users = _start(kit)
    _sound(kit, air, users)
    honest, *liars = users
    for liar, factor in zip(liars, (2, 0.5), strict=True):
        liar.send_body(pack(liar.draft(a=factor * liar.channel[0])))
        liar.send("pass")
    honest.report()
    kit.finish(honest)


@section.must("R-air-down")
def until_it_answers(kit: RelayHarness) -> None:
    """No round opens until the air has answered."""
    air, users = _start(kit, is_air_up=False)
    kit.until(lambda: len(air.got("join")) > 2, "that the relay keeps trying to join the air")
    users[0].barrier()
    require(not users[0].pending_open, "no OPEN while the air is down", users[0].pending_open)
    air.is_up = True
    kit.open(*users)


@section.must("R-carry")
def accepted_only(kit: RelayHarness) -> None:
    """The relay forwards the payloads of accepted grants, within their power, and not that of a rejected one."""
    air, users = _start(kit)
    _sound(kit, air, users)
    rejecter, *buyers = users
    for user in users:
        user.report()
    kit.book(*users)
    rejecter.send("verdict", accepted=False)
    kit.accept(*buyers)
    stamp = rejecter.stamp
    for user in users:
        air.deliver(stamp, "payload", user.name, snr=user.channel[0])
    kit.open(*users)
    kit.until(lambda: air.got("send", rejecter.stamp, part="pilots"), "the next round's pilots")
    for user in users:
        spent = sum(mean_power(sent["samples"]) for sent in air.got("send", stamp, part="payload", to=user.name))
        allowed = 0 if user is rejecter else kit.offers[user]["grant"]
        is_right = at_most(spent, allowed, 1e-5) and bool(spent) == bool(allowed)
        require(is_right, f"a payload for {user.label} with a power of up to {allowed!r}", f"a power of {spent!r}")
