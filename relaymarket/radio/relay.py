"""The relay's radio: it estimates each user's a from pilots, and amplifies and forwards each paid payload."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import zmq

from protocol.codec import Malformed
from protocol.errors import Unreachable
from protocol.limits import MAX_TEXT
from protocol.messages import Stamp
from protocol.node import RELAY
from relay_node.radio import Carried, Estimated
from relaymarket.radio import check_engine
from relaymarket.radio import messages as m
from relaymarket.radio.amplifier import Amplifier, NumpyAmplifier
from relaymarket.radio.baseband import Samples, estimate_snr, mean_power, pilots, scaled_to
from relaymarket.radio.connection import AirConnection
from relaymarket.radio.flowgraph import SHIPPED_FLOWGRAPH, FlowgraphAmplifier
from relaymarket.radio.recording import Recorder

# Everything goes out this much below its power, so that rounding to complex64 never takes the sum over the budget.
_BACK_OFF = 1 - 1e-5
_SILENCE_STOPS_SALES, _SILENCE_RECONNECTS = 2.0, 10.0  # seconds


class _Order(NamedTuple):
    """A frame that is in the amplifier."""

    stamp: Stamp
    name: str
    power: float


class AmplifyAndForward:
    """A `relay_node.radio.RelayRadio` on the air. Without an `engine` it takes that of the air's scenario."""

    def __init__(
        self, air: str, *, keys: Path | None = None, engine: str | None = None, record: Path | None = None
    ) -> None:
        if engine:
            check_engine(engine)
        self._engine = engine
        self._recorder = Recorder(record, RELAY)
        self._air = AirConnection(air, RELAY, keys)
        self._air_is_silent = False
        self._amplifier: Amplifier = NumpyAmplifier()
        self._built_for: m.Welcome | None = None
        self._orders: deque[_Order] = deque()

        self._stamp: Stamp | None = None
        self._estimates: dict[str, float] = {}
        self._payloads: dict[str, Samples] = {}  # heard, and not yet dealt with
        self._unspent: dict[str, float] | None = None  # None until the round is settled

    @property
    def sockets(self) -> list[zmq.Socket[bytes]]:
        return [*self._air.sockets, *self._amplifier.sockets]

    @property
    def trouble(self) -> str | None:
        if self._air.welcome is None or self._air_is_silent:
            return self._air.trouble
        return self._amplifier.trouble

    def sound(self, stamp: Stamp, budget: float) -> None:
        self._stamp, self._estimates, self._payloads, self._unspent = stamp, {}, {}, None
        if sizes := self._air.welcome:
            self._recorder.start_round(sizes)
            self._transmit(stamp, "pilots", scaled_to(pilots(sizes.pilots), _BACK_OFF * budget), to=None)

    def carry(self, stamp: Stamp, powers: Mapping[str, float]) -> None:
        if stamp == self._stamp and self._unspent is None:
            self._unspent = dict(powers)

    def work(self) -> list[Estimated | Carried]:
        events = list(self._listen())
        if self._air.silence > _SILENCE_RECONNECTS:
            self._air.reconnect()
        self._air_is_silent = self._air.silence > _SILENCE_STOPS_SALES
        self._air.join()
        if self._air.welcome and self._air.welcome != self._built_for:
            self._build_amplifier(self._air.welcome)
        self._amplify()
        self._forward()
        return events

    def close(self) -> None:
        self._amplifier.close()
        self._air.close()
        self._recorder.close()

    def estimate(self, name: str, heard: Samples) -> float:
        """The a that this user is told."""
        return estimate_snr(heard)

    def _build_amplifier(self, sizes: m.Welcome) -> None:
        engine = self._engine or sizes.engine
        check_engine(engine)
        self._orders.clear()
        self._payloads.clear()
        self._amplifier.close()
        if engine == "numpy":
            self._amplifier = NumpyAmplifier()
        else:
            path = SHIPPED_FLOWGRAPH if engine == "gnuradio" else Path(engine)
            self._amplifier = FlowgraphAmplifier(path, sizes.symbols)
        self._built_for = sizes

    def _listen(self) -> Iterator[Estimated | Carried]:
        for message in self._air.receive():
            if isinstance(message, m.Aired):
                yield Carried(message.stamp, message.name)
            elif isinstance(message, m.Heard) and message.sender and self._air.welcome:
                try:
                    heard = m.read_samples(message, self._air.welcome)
                except Malformed as fault:
                    raise Unreachable(f"the air sent a malformed frame: {fault}.") from None
                self._recorder.keep("heard", message.stamp, message.part, message.sender, heard)
                if message.stamp != self._stamp:
                    self._skip(message.stamp, message.sender, "the relay has moved on to another round")
                elif message.part == "payload":
                    self._payloads[message.sender] = heard
                elif trouble := self._amplifier.trouble:
                    self._skip(message.stamp, message.sender, trouble)
                else:
                    yield self._tell_estimate(message.stamp, message.sender, heard)

    def _tell_estimate(self, stamp: Stamp, name: str, heard: Samples) -> Estimated:
        if name not in self._estimates:  # A user that sends its pilots twice does not get to choose.
            self._estimates[name] = self.estimate(name, heard)
        self._air.send(m.Estimate(stamp, name, self._estimates[name]))
        return Estimated(stamp, name, self._estimates[name])

    def _amplify(self) -> None:
        if self._stamp is None or self._unspent is None:
            return
        payloads, self._payloads = self._payloads, {}
        for name, heard in payloads.items():
            power = self._unspent.pop(name, 0.0)  # A grant is spent once, however many payloads come.
            if power > 0:
                self._orders.append(_Order(self._stamp, name, power))
                self._amplifier.put(heard, _BACK_OFF * power)

    def _forward(self) -> None:
        for samples in self._amplifier.take():
            order = self._orders.popleft()
            if samples is None:
                self._skip(order.stamp, order.name, self._amplifier.trouble or "the amplifier lost the frame")
            elif order.stamp != self._stamp:
                self._skip(order.stamp, order.name, "the amplifier took until the next round")
            elif not math.isfinite(power := mean_power(samples)):
                self._skip(order.stamp, order.name, "the amplifier gave samples that are not numbers")
            else:
                # Whatever a lab's own flowgraph does, no more than the grant goes out.
                limited = samples if power <= order.power else scaled_to(samples, _BACK_OFF * order.power)
                self._transmit(order.stamp, "payload", limited, to=order.name)

    def _transmit(self, stamp: Stamp, part: m.Part, samples: Samples, to: str | None) -> None:
        if self._air.welcome:
            self._air.send(m.Send(stamp, part, samples.tobytes(), to))
            self._recorder.keep("sent", stamp, part, to, samples)

    def _skip(self, stamp: Stamp, name: str, reason: str) -> None:
        if self._air.welcome:
            self._air.send(m.Skipped(stamp, name, reason[:MAX_TEXT]))
