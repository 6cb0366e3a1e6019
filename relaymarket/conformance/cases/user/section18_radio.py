from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.air import PlayedAir
from relaymarket.conformance.harness.extensions import needs
from relaymarket.conformance.harness.user import UserHarness

section = SpecSection(18, "The radio", keys="without")


@section.must("U-sound")
def no_estimate(kit: UserHarness) -> None:
    """A user that heard the pilots reports, and passes in the next round, whose estimate never comes."""
    needs(kit, "radio")
    air = PlayedAir(kit)
    kit.extensions = ["radio"]
    kit.start(air=air.address, a=None, b=None)
    kit.depends_on_timing()
    name = kit.settings["name"]
    for answers in ("report", "pass"), ("pass", "report"):
        kit.round += 1
        kit.allow(*answers)
        kit.send(kit.opening(kit.stamp) | {"radio": True, "deadline": kit.timer(3)})
        kit.until(lambda: air.got("send", kit.stamp, part="pilots"), "the user's pilots on the air")
        air.deliver(kit.stamp, "pilots", name, snr=1)
        air.deliver(kit.stamp, "pilots", None, snr=9)
        if kit.round == 1:
            air.send("estimate", stamp=kit.stamp, name=name, a=4.0)
        kit.answer(*answers)
