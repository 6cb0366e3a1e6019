"""The many ways to encode one message, all of which section 2 allows."""

import struct
from collections.abc import Callable
from math import nan
from typing import Any

import msgpack

from relaymarket.conformance.spec.messages import Fields

Encoder = Callable[[Fields], bytes]


def pack(value: object) -> bytes:
    """The usual encoding: the shortest formats, and every float as float 64."""
    return bytes(msgpack.packb(value))


def widest(fields: Fields) -> bytes:
    """Integers as uint 64, and text, bytes and the map with 32-bit lengths."""

    def wide(value: object) -> bytes:
        if isinstance(value, str):
            return struct.pack(">BI", 0xDB, len(value.encode())) + value.encode()
        if isinstance(value, bytes):
            return struct.pack(">BI", 0xC6, len(value)) + value
        return struct.pack(">BQ", 0xCF, value) if type(value) is int else pack(value)

    return struct.pack(">BI", 0xDF, len(fields)) + b"".join(wide(name) + wide(value) for name, value in fields.items())


def backwards(fields: Fields) -> bytes:
    """The keys in reverse order, and integers as int 64."""
    reverse = dict(reversed(fields.items()))
    return _each(reverse, lambda value: struct.pack(">Bq", 0xD3, value) if type(value) is int else pack(value))


def integers(fields: Fields) -> bytes:
    """Whole reals as integers."""
    return _each(fields, lambda x: pack(int(x) if isinstance(x, float) and x.is_integer() and x < 2**64 else x))


def float32(fields: Fields) -> bytes:
    """Reals as float 32, where that is exact."""

    def narrow(value: Any) -> bytes:
        try:
            short = msgpack.packb(value, use_single_float=True)
        except OverflowError:
            return pack(value)
        return bytes(short) if msgpack.unpackb(short) == value else pack(value)

    return _each(fields, narrow)


def with_unknown_fields(fields: Fields) -> bytes:
    """Unknown fields of each type, before and after the known ones."""
    later = {"x-nil": None, "x-real": -1.5, "x-bytes": b"\xff", "x-list": [1, "two", [3.0]], "Type": "bye"}
    return pack({"x-map": {"version": 2, "type": "end", "round": -1}, **fields, **later})


def with_rare_values(fields: Fields) -> bytes:
    """Unknown fields that hold an extension type, NaN, and a map with integer keys."""
    return pack({**fields, "x-extension": msgpack.ExtType(42, b"later"), "x-nan": nan, "x-numbered": {1: 2, 3: 4}})


def with_nested_field(fields: Fields) -> bytes:
    """An unknown field that is 30 levels deep."""
    nest: object = 0
    for _ in range(15):
        nest = {"in": [nest]}
    return pack({**fields, "x-nest": nest})


def padded(fields: Fields, size: int) -> bytes:
    """The message, brought to exactly this many bytes by an unknown field."""
    spare = size - len(pack({**fields, "x-pad": bytes(256)}))
    return pack({**fields, "x-pad": bytes(256 + spare)})


def _each(fields: Fields, encode: Callable[[Any], bytes]) -> bytes:
    pairs = b"".join(pack(name) + encode(value) for name, value in fields.items())
    return struct.pack(">BH", 0xDE, len(fields)) + pairs


ENCODINGS: dict[str, Encoder] = {"widest": widest, "backwards": backwards, "integers": integers, "float32": float32}
UNKNOWN_FIELDS: dict[str, Encoder] = {
    "each-type": with_unknown_fields,
    "rare-values": with_rare_values,
    "nested": with_nested_field,
}
