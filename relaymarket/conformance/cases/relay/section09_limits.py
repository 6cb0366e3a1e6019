from contextlib import suppress
from math import inf
from time import monotonic

import zmq

from relaymarket.conformance.cases.catalogue import Section
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.played_user import PlayedUser
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.spec.encodings import pack
from relaymarket.conformance.spec.messages import message

section = Section(9, "Errors and limits")


def _flood(kit: RelayHarness, user: PlayedUser, pings: int) -> None:
    kit.note(f"{user.label} → relay", f"{pings} PINGs at once")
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
    """900 PINGs at once get ERROR `rate`."""
    kit.needs_new_names()
    [flooder] = kit.start(1)
    _flood(kit, flooder, 900)
    flooder.error("rate")


@section.must("R-asked")
def flat_out(kit: RelayHarness) -> None:
    """300 rounds without a pause, or as many as fit in three seconds, meet no rate limit."""
    [ann] = kit.start(1, interval=0)
    stop = monotonic() + 3 * kit.node.time_scale
    while ann.stamp[2] < 300 and monotonic() < stop:
        kit.round(ann)
    for error in ann.got("error", code="rate"):
        require(False, "no ERROR `rate`", error)
