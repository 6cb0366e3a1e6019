"""What the air and the nodes' radios send each other: one msgpack map in each ZeroMQ frame. See docs/radio.md."""

from typing import Annotated, Final, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct

from protocol.codec import Malformed
from protocol.messages import Name, Stamp, Text
from relaymarket.radio.baseband import Samples

VERSION: Final = 1

MAX_SAMPLES = 2**20  # in a frame, as a scenario's [radio] allows
MAX_USERS = 500  # A frame for each has to fit into ZeroMQ's queue, which holds a thousand messages.
MAX_SAMPLES_A_ROUND = 6_000_000  # users × (pilots + symbols)
MAX_SNR = 1e12  # Beyond this, the rounding of complex64 would soon be louder than the noise.
BYTES_A_SAMPLE = 8
MAX_FRAME = MAX_SAMPLES * BYTES_A_SAMPLE + 4096  # ZeroMQ closes a connection that sends more.

Part = Literal["pilots", "payload"]


class Message(Struct, frozen=True, gc=False, tag_field="type", tag=str.lower):
    pass


class Join(Message, frozen=True):
    """A node asks to be on the air. The relay, which has no name, repeats this to see that the air is still there."""

    version: int
    name: Name | None


class Welcome(Message, frozen=True):
    pilots: Annotated[int, Meta(ge=1, le=MAX_SAMPLES)]
    symbols: Annotated[int, Meta(ge=4, le=MAX_SAMPLES)]
    users: Annotated[int, Meta(ge=1, le=MAX_USERS)]
    engine: Annotated[str, Meta(pattern=r"^(numpy|gnuradio)\Z")]  # never a file, which would be code


class Refusal(Message, frozen=True):
    code: Literal["denied", "busy", "not-joined", "malformed"]
    reason: Text


class Send(Message, frozen=True):
    """A node transmits. Only the relay's payload has a `to`: the user in whose band it goes out."""

    stamp: Stamp
    part: Part
    samples: bytes
    to: Name | None = None


class Heard(Message, frozen=True):
    """What a node receives of the transmission of a user, or of the relay if there is no `sender`."""

    stamp: Stamp
    part: Part
    samples: bytes
    sender: Name | None


class Estimate(Message, frozen=True):
    """The relay's feedback to a user, which the air passes on without noise."""

    stamp: Stamp
    name: Name
    a: Annotated[float, Meta(ge=0, le=10 * MAX_SNR)]


class Skipped(Message, frozen=True):
    """Tells a user that the relay or the air sends it nothing more in this round."""

    stamp: Stamp
    name: Name
    reason: Text


class Aired(Message, frozen=True):
    """Tells the relay that its payload for this user has gone out."""

    stamp: Stamp
    name: Name


ToAir = Join | Send | Estimate | Skipped
FromAir = Welcome | Refusal | Heard | Estimate | Skipped | Aired
TO_AIR: msgspec.msgpack.Decoder[Message] = msgspec.msgpack.Decoder(ToAir)
FROM_AIR: msgspec.msgpack.Decoder[Message] = msgspec.msgpack.Decoder(FromAir)

encode = msgspec.msgpack.Encoder().encode


def decode(frame: bytes | memoryview, decoder: msgspec.msgpack.Decoder[Message]) -> Message:
    try:
        return decoder.decode(frame)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Malformed(f"this is no message of the air: {error}") from None


def read_samples(frame: Send | Heard, sizes: Welcome) -> Samples:
    count = sizes.pilots if frame.part == "pilots" else sizes.symbols
    if len(frame.samples) != count * BYTES_A_SAMPLE:
        raise Malformed(
            f"a frame of {frame.part} has {count:,} complex64 samples, which is {count * BYTES_A_SAMPLE:,} bytes, "
            f"and this one has {len(frame.samples):,} bytes"
        )
    return np.frombuffer(frame.samples, np.complex64)
