"""A user's radio. As the source it sends pilots and a payload; as the destination it estimates and checks."""

import logging
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

import numpy as np
from msgspec.structs import replace

from protocol.codec import Malformed
from protocol.errors import Unreachable
from protocol.limits import LARGEST
from protocol.messages import Stamp
from protocol.node import Node
from relaymarket.radio import baseband, constellation
from relaymarket.radio import messages as m
from relaymarket.radio.baseband import Samples
from relaymarket.radio.connection import AirConnection
from relaymarket.radio.evidence import Evidence, Promise, Verdict
from relaymarket.radio.recording import Recorder
from user_node.channel import Channel, snrs
from user_node.checks.buyer import Buyer
from user_node.radio import Delivery

log = logging.getLogger("relaymarket.radio")

_LONGEST_WAIT = 0.25  # seconds between attempts to join
# The direct copy crosses the user's link to the air twice, and the relayed copy follows it. Unless the direct copy is
# back within this share of the deadline, that link may be why the other is missing.
_PROMPT_SHARE = 0.25
_SLOW_LINK = "the link to the air is too slow. Give the relay a longer --deadline, or [radio] fewer symbols and pilots"


@dataclass
class _Arrivals:
    """What has come in answer to one transmission."""

    direct: Samples | None = None
    direct_at: float = 0.0
    relayed: Samples | None = None
    a: float | None = None
    failure: str | None = None  # why the rest will not come


@dataclass
class _Sounding:
    """The estimates of the latest round."""

    stamp: Stamp
    budget: float
    a: float
    pilot_snr: float  # the budget times |g|²
    sizes: m.Welcome
    evidence: Evidence


class SourceAndDestination:
    """A `user_node.radio.UserRadio` on the air. A `seed` makes its payloads repeat, so a relay could predict them.

    A delivery has a constellation in each round up to `constellation_every`, and then in that round's multiples.
    """

    def __init__(
        self,
        air: str,
        name: str,
        *,
        keys: Path | None = None,
        patience: float = 60.0,
        record: Path | None = None,
        seed: int | None = None,
        constellation_every: int = 10,
        tolerance_db: float = 0.0,
    ) -> None:
        self._tolerance_db = tolerance_db
        self._overdue: deque[Stamp] = deque(maxlen=8)  # the latest rounds whose silence counts against the relay
        self._name, self._patience, self._seed = name, patience, seed
        self._constellation_every = constellation_every
        self._recorder = Recorder(record, Node.user(name))
        self._air = AirConnection(air, Node.user(name), keys)
        self._latest: _Sounding | None = None
        self._away_since: float | None = None
        self._logged_failure: str | None = None

    def sound(self, stamp: Stamp, budget: float, seconds: float) -> Channel | None:
        until = monotonic() + seconds
        if (sizes := self._join(until)) is None:
            self._sit_out(self._air.trouble)
            return None
        self._recorder.start_round(sizes)
        self._transmit(stamp, "pilots", baseband.pilots(sizes.pilots))
        got = self._listen(stamp, "pilots", until, lambda got: got.relayed is not None and got.a is not None)
        if got.direct is None or got.relayed is None or got.a is None:
            self._sit_out(got.failure)
            return None
        self._logged_failure = None

        before = self._latest
        is_same_run = before is not None and before.stamp.run == stamp.run and before.sizes == sizes
        if before and is_same_run:
            evidence = before.evidence
        else:
            evidence = Evidence(sizes.pilots, sizes.symbols, tolerance_db=self._tolerance_db)
        evidence.start_round()
        pilot_snr, d = baseband.estimate_snr(got.relayed), baseband.estimate_snr(got.direct)
        self._latest = _Sounding(stamp, budget, got.a, pilot_snr, sizes, evidence)
        return Channel(*snrs(power=1.0, to_relay=got.a, from_relay=min(pilot_snr / budget, LARGEST), direct=d))

    def deliver(self, stamp: Stamp, channel: Channel, transmit: float, seconds: float) -> Delivery:
        delivery = replace(self._measure(stamp, channel, transmit, seconds), tolerance_db=self._tolerance_db)
        if delivery.delivery == "short" and self._latest and (shortfall := self._latest.evidence.shortfall):
            delivery = replace(delivery, failed_test=shortfall.test, shortfall_db=shortfall.decibels)
            finding = "%s finds in round %d that the relay delivers less than it sold: %s"
            log.warning(finding, self._name, stamp.round, delivery.why_short)
        return delivery

    def _measure(self, stamp: Stamp, channel: Channel, transmit: float, seconds: float) -> Delivery:
        promised_snr = channel.d + Buyer(channel.a, channel.b).added_snr(transmit)
        sounding = self._latest
        if sounding is None or sounding.stamp != stamp:
            # This round was settled during an outage, and its time on the air is over.
            return Delivery("unknown", promised_snr)

        payload = self._payload(stamp, sounding.sizes.symbols)
        got = _Arrivals(failure=self._air.trouble)
        sent_at = monotonic()
        until = sent_at + seconds
        if self._air.welcome == sounding.sizes:
            self._transmit(stamp, "payload", payload)
            got = self._listen(stamp, "payload", until, lambda got: got.relayed is not None or transmit == 0)
        if got.direct is None or (transmit > 0 and got.relayed is None):
            is_slow = got.direct is not None and got.direct_at - sent_at > _PROMPT_SHARE * seconds
            if transmit > 0:
                why = _SLOW_LINK if is_slow else got.failure
                log.warning("%s paid in round %d, and nothing was relayed in time: %s", self._name, stamp.round, why)
            if got.direct is None or is_slow:
                # The air or the way to it has failed, which says nothing about the relay.
                return Delivery("unknown", promised_snr)
            self._overdue.append(stamp)
            return Delivery(sounding.evidence.weigh_silence(), promised_snr)

        branches = [baseband.measure_branch(got.direct, payload)]
        verdict: Verdict = "met"
        if transmit > 0 and got.relayed is not None:
            relayed = baseband.measure_branch(got.relayed, payload)
            branches.append(relayed)
            promise = Promise(a=sounding.a, pilot_snr=sounding.pilot_snr, share=transmit / sounding.budget)
            verdict = sounding.evidence.weigh(promise, relayed)
        return Delivery(
            verdict,
            promised_snr=promised_snr,
            delivered_snr=max(0.0, sum(branch.snr for branch in branches)),
            ber=baseband.bit_error_rate(baseband.combine(branches), payload),
            direct_snr=max(0.0, branches[0].snr),
            constellation=constellation.pack(branches) if self._keeps_constellation(stamp.round) else b"",
        )

    def close(self) -> None:
        self._air.close()
        self._recorder.close()

    def _keeps_constellation(self, round: int) -> bool:
        return round <= self._constellation_every or round % self._constellation_every == 0

    def _payload(self, stamp: Stamp, count: int) -> Samples:
        """A relay that could predict the payload could send a clean copy of its own, and so fake any SNR."""
        seed = None if self._seed is None else [self._seed, stamp.round, *self._name.encode()]
        return baseband.random_payload(np.random.default_rng(seed), count)

    def _join(self, until: float) -> m.Welcome | None:
        while True:
            for _ in self._receive():
                pass  # These belong to rounds that are over.
            if self._air.welcome:
                self._away_since = None
                return self._air.welcome
            self._away_since = self._away_since or monotonic()
            if monotonic() >= until:
                break
            self._air.join()
            self._air.wait(min(until - monotonic(), _LONGEST_WAIT))
        if monotonic() - self._away_since > self._patience:
            raise Unreachable(f"after {self._patience:g} s, {self._air.trouble}.")
        return None

    def _receive(self) -> Iterator[m.Message]:
        """A relayed copy that comes late was sent, and may have been held up anywhere on its way."""
        for message in self._air.receive():
            match message:
                case m.Heard(stamp=stamp, part="payload", sender=None) if stamp in self._overdue and self._latest:
                    self._overdue.remove(stamp)
                    self._latest.evidence.excuse_silence()
                    log.warning("%s got its copy of round %d late: %s", self._name, stamp.round, _SLOW_LINK)
            yield message

    def _transmit(self, stamp: Stamp, part: m.Part, samples: Samples) -> None:
        self._air.send(m.Send(stamp, part, samples.tobytes()))
        self._recorder.keep("sent", stamp, part, self._name, samples)

    def _listen(self, stamp: Stamp, part: m.Part, until: float, is_enough: Callable[[_Arrivals], bool]) -> _Arrivals:
        """Wait for the direct copy, and for enough from the relay."""
        got = _Arrivals()
        while True:
            self._air.wait(until - monotonic())
            for message in self._receive():
                if isinstance(message, m.Heard | m.Estimate | m.Skipped) and message.stamp == stamp:
                    self._note(message, part, got)
            if got.failure or (got.direct is not None and is_enough(got)):
                return got
            if self._air.welcome is None:
                got.failure = self._air.trouble
                return got
            if monotonic() >= until:
                break
        if got.direct is None:
            got.failure = (
                "the air does not answer. Check that the relay has the same --air. "
                "On a slow link, give the relay a longer --deadline"
            )
            self._air.reconnect()  # Its machine may have gone without closing the connection.
        else:
            got.failure = "the relay's radio did not answer in time. On a slow link, give it a longer --deadline"
        return got

    def _note(self, message: m.Heard | m.Estimate | m.Skipped, part: m.Part, got: _Arrivals) -> None:
        if isinstance(message, m.Estimate):
            got.a = message.a
        elif isinstance(message, m.Skipped):
            got.failure = message.reason
        elif message.part == part and self._air.welcome:
            try:
                heard = m.read_samples(message, self._air.welcome)
            except Malformed as fault:
                raise Unreachable(f"the air sent a malformed frame: {fault}.") from None
            if message.sender is None:
                got.relayed = heard
            else:
                got.direct, got.direct_at = heard, monotonic()
            stream = "heard-relayed" if message.sender is None else "heard-direct"
            self._recorder.keep(stream, message.stamp, part, self._name, heard)

    def _sit_out(self, failure: str | None) -> None:
        if failure != self._logged_failure:
            log.warning("%s has no estimate of its channel, and sits out: %s", self._name, failure)
        self._logged_failure = failure
