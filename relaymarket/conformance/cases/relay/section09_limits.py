from contextlib import suppress
from math import inf
from time import monotonic

import zmq

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.played_user import PlayedUser
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.spec.encodings import pack
from relaymarket.conformance.spec.messages import message

section = SpecSection(9, "Errors and limits")


def _flood(kit: RelayHarness, user: PlayedUser, pings: int) -> None:
    kit.note(f"sends {pings} PINGs at once", by=user.label)
    frame, user.ping = pack(message("ping", user.stamp)), inf
    with suppress(zmq.Again):
        for _ in range(pings):
            user.socket.send(frame, zmq.DONTWAIT)


@section.must("R-flood")
def deaf_flooder(kit: RelayHarness) -> None:
    """Rounds go on while one user floods the relay and reads nothing."""
    ann, flooder = kit.user(), kit.user()
    flooder.socket.sndhwm, flooder.socket.rcvhwm, flooder.socket.rcvbuf = 0, 1, 4096
    kit.start([ann, flooder], brief=True)
    kit.listen(flooder.socket, None)
    for _ in range(2):
        kit.open(ann)
        _flood(kit, flooder, 5000)
        ann.report()
        kit.finish(ann)


@section.should("R-rate")
def burst(kit: RelayHarness) -> None:
    """900 PINGs at once get ERROR `rate`, but not one each."""
    kit.needs_new_names()
    [flooder] = kit.start(1)
    began = monotonic()
    _flood(kit, flooder, 900)
    flooder.error("rate")
    kit.pause(0.5)
    errors = len(flooder.got("error", code="rate"))
    require(errors <= monotonic() - began + 2, "ERROR `rate` once a second", f"{errors} of them")


@section.should("R-rate")
def second_burst(kit: RelayHarness) -> None:
    """A later flood gets ERROR `rate` again."""
    kit.needs_new_names()
    [flooder] = kit.start(1)
    _flood(kit, flooder, 900)
    flooder.error("rate")
    kit.pause(2.5)
    errors = len(flooder.got("error", code="rate"))
    _flood(kit, flooder, 900)
    kit.until(lambda: len(flooder.got("error", code="rate")) > errors, "ERROR `rate` for the second flood")


@section.must("R-flood")
def others_keep_their_rate(kit: RelayHarness) -> None:
    """During a flood, three other users each get 195 PONGs at once, and the flooder is served again after it."""
    kit.needs_new_names()
    flooder, *others = kit.start(4)
    _flood(kit, flooder, 400)
    for user in others:
        user.unanswered_pings += 195
        _flood(kit, user, 195)
    kit.until(lambda: all(user.unanswered_pings <= 0 for user in others), "a PONG for each PING", "R-pong")
    kit.pause(2.5)
    pongs = len(flooder.got("pong"))
    flooder.send("ping")
    kit.depends_on_timing()
    kit.until(lambda: len(flooder.got("pong")) > pongs, "PONG for a user whose flood is over", "R-pong")


@section.must("R-asked")
def past_the_limit(kit: RelayHarness) -> None:
    """The answers of a user that is past its rate still count."""
    kit.needs_new_names()
    ann, flooder = kit.start()
    kit.open(ann, flooder)
    _flood(kit, flooder, 700)
    flooder.report()
    ann.report()
    kit.finish(ann, flooder)


@section.must("R-asked")
def flat_out(kit: RelayHarness) -> None:
    """300 rounds without a pause, or as many as fit in three seconds, meet no rate limit."""
    [ann] = kit.start(1, interval=0)
    stop = monotonic() + 3 * kit.node.time_scale
    while ann.stamp[2] < 300 and monotonic() < stop:
        kit.round(ann)
    for error in ann.got("error", code="rate"):
        require(False, "no ERROR `rate`", error)
