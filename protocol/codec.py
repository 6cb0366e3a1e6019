"""Messages to bytes and back, with their signatures."""

import msgspec
from msgspec.msgpack import Decoder, Encoder

from protocol import messages as m
from protocol.keys import PublicKey, SecretKey
from protocol.limits import MAX_MESSAGE, MAX_TEXT

SIGNED_PREFIX = b"relaymarket/1\0"

FROM_USER: Decoder[m.Message] = Decoder(
    m.Hello | m.Report | m.Bid | m.Demand | m.Pass | m.Verdict | m.Recall | m.Ping | m.Bye | m.Signed,
)
FROM_RELAY: Decoder[m.Message] = Decoder(
    m.Welcome | m.Open | m.Quote | m.Price | m.Grant | m.Book | m.Settle | m.Pong | m.End | m.Error | m.Signed,
)
FROM_FEED: Decoder[m.Message] = Decoder(m.Price | m.FeedEntry | m.Totals | m.End | m.Signed)

encode = Encoder().encode


class Malformed(Exception):
    """The sender's fault. `code` is the one for an ERROR in reply."""

    def __init__(self, reason: str, code: str = "malformed") -> None:
        super().__init__(reason[:MAX_TEXT])
        self.code = code


class _Header(msgspec.Struct):
    version: int


def decode(frame: bytes, decoder: Decoder[m.Message], keyed: bool = False) -> tuple[m.Message, bytes, bytes]:
    """The message in a frame, the bytes that encode it, and its signature (not yet verified) or no bytes."""
    message = _decode(frame, decoder)
    if not isinstance(message, m.Signed):
        return message, frame, b""
    if not keyed:
        raise Malformed("a message came signed, but this market runs without keys")
    inner = _decode(message.body, decoder)
    if not isinstance(inner, m.Report | m.Price | m.Bid):
        raise Malformed("only a REPORT, a BID or a PRICE is signed - at `$.body`")
    return inner, message.body, message.signature


def _decode(data: bytes, decoder: Decoder[m.Message]) -> m.Message:
    if len(data) > MAX_MESSAGE:
        raise Malformed(f"a message of {len(data)} bytes is over the limit of {MAX_MESSAGE}", "too-large")
    try:
        return decoder.decode(data)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        reason = str(error)
    try:
        version = msgspec.msgpack.decode(data, type=_Header).version
    except msgspec.DecodeError, UnicodeError, RecursionError:
        version = m.VERSION
    if version != m.VERSION:
        raise Malformed(f"one side speaks protocol version {version}, the other {m.VERSION}", "version")
    raise Malformed(reason)


def sign(body: bytes, key: SecretKey | None) -> bytes:
    """The signature on an encoded REPORT, BID or PRICE; no bytes without a key."""
    return key.sign(SIGNED_PREFIX + body) if key else b""


def verify(body: bytes, signature: bytes, key: PublicKey) -> bool:
    return key.verify(SIGNED_PREFIX + body, signature)


def to_frame(body: bytes, signature: bytes) -> bytes:
    return encode(m.Signed(version=m.VERSION, body=body, signature=signature)) if signature else body
