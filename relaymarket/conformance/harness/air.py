"""The kit as the air of a node with a radio; see "The air's messages" in docs/radio.md. It adds no noise."""

import cmath
import struct
from math import pi

import msgpack
import zmq

from relaymarket.conformance.harness.base import Failure, Harness
from relaymarket.conformance.spec.encodings import pack
from relaymarket.conformance.spec.messages import Fields, Stamp

SAMPLES = 64  # in each frame


class PlayedAir:
    def __init__(self, kit: Harness, is_up: bool = True) -> None:
        self.kit = kit
        self.is_up = is_up  # whether it answers `join`
        self.address = kit.address_for("air")
        self.heard: list[Fields] = []
        self._connection = b""
        self._router = kit.socket(zmq.ROUTER)
        self._router.bind(self.address)
        kit.tunnel(self.address, "-R")
        kit.listen(self._router, self._receive)

    def got(self, type: str, stamp: Stamp | None = None, **fields: object) -> list[Fields]:
        wanted = {"type": type, **fields} | ({"stamp": list(stamp)} if stamp else {})
        return [found for found in self.heard if wanted.items() <= found.items()]

    def send(self, type: str, **fields: object) -> None:
        self._router.send_multipart([self._connection, pack({"type": type, **fields})])

    def deliver(self, stamp: Stamp, part: str, sender: str | None, snr: float) -> None:
        """The node hears the pilots' chirp, which also does for a payload."""
        self.kit.note(f"delivers the {part} of {sender or 'the relay'}", by="air")
        chirp = [snr**0.5 * cmath.exp(1j * pi * n * n / SAMPLES) for n in range(SAMPLES)]
        samples = b"".join(struct.pack("<ff", sample.real, sample.imag) for sample in chirp)
        self.send("heard", stamp=stamp, part=part, samples=samples, sender=sender)

    def _receive(self) -> None:
        self._connection, frame = self._router.recv_multipart()[:2]
        try:
            found = dict(msgpack.unpackb(frame))
        except ValueError, TypeError, msgpack.UnpackException:
            raise Failure("a msgpack map on the air", f"{len(frame)} other bytes") from None
        self.heard.append(found)
        if found.get("type") == "join" and self.is_up:
            self.send("welcome", pilots=SAMPLES, symbols=SAMPLES, users=3, engine="numpy")
        elif found.get("type") == "send" and found.get("to"):
            self.send("aired", stamp=found.get("stamp"), name=found["to"])


def mean_power(samples: bytes) -> float:
    return float(sum(real**2 + imaginary**2 for real, imaginary in struct.iter_unpack("<ff", samples)) / SAMPLES)
