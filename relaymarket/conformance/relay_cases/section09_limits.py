from contextlib import suppress
from math import inf
from time import monotonic

import zmq

from relaymarket.conformance.bench import require
from relaymarket.conformance.case import Section
from relaymarket.conformance.played_user import PlayedUser
from relaymarket.conformance.relay_bench import RelayBench
from relaymarket.conformance.spelling import pack
from relaymarket.conformance.wire import message

section = Section(9, "Errors and limits")


def _flood(bench: RelayBench, user: PlayedUser, pings: int) -> None:
    bench.note(f"{user.label} → relay", f"{pings} PINGs at once")
    frame, user.ping = pack(message("ping", user.stamp)), inf
    with suppress(zmq.Again):
        for _ in range(pings):
            user.socket.send(frame, zmq.DONTWAIT)


@section.must("R-flood")
def deaf_flooder(bench: RelayBench) -> None:
    """Rounds go on while one user floods the relay and reads nothing."""
    ann, flooder = bench.user(), bench.user()
    flooder.socket.sndhwm, flooder.socket.rcvhwm, flooder.socket.rcvbuf = 0, 1, 4096
    bench.start([ann, flooder], brief=True)
    bench.listen(flooder.socket, None)
    for _ in range(2):
        bench.open(ann)
        _flood(bench, flooder, 5000)
        ann.report()
        bench.finish(ann)


@section.should("R-rate")
def burst(bench: RelayBench) -> None:
    """900 PINGs at once get ERROR `rate`."""
    bench.needs_new_names()
    [flooder] = bench.start(1)
    _flood(bench, flooder, 900)
    flooder.error("rate")


@section.must("R-asked")
def flat_out(bench: RelayBench) -> None:
    """300 rounds without a pause, or as many as fit in three seconds, meet no rate limit."""
    [ann] = bench.start(1, interval=0)
    stop = monotonic() + 3 * bench.subject.time_scale
    while ann.stamp[2] < 300 and monotonic() < stop:
        bench.round(ann)
    for error in ann.got("error", code="rate"):
        require(False, "no ERROR `rate`", error)
