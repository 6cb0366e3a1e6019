"""Ways to corrupt a message. Each yields what is wrong, the field at fault if there is one, and the bytes."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from relaymarket.conformance.spec.encodings import pack, padded
from relaymarket.conformance.spec.messages import FROM_USER, MAX_MESSAGE, Fields, kinds_of


class BadFrame(NamedTuple):
    what: str
    field: str | None
    frame: bytes


Corruption = Callable[[Fields], Iterator[BadFrame]]


def not_a_map(fields: Fields) -> Iterator[BadFrame]:
    """Bytes that are not one MessagePack map with string keys"""
    frames = {
        "no bytes": b"",
        "a byte that MessagePack never uses": b"\xc1",
        "JSON": b'{"version": 1, "type": "ping"}',
        "cut short": pack(fields)[:-1],
        "a byte after the map": pack(fields) + b"\xc0",
        "two maps": pack(fields) * 2,
        "an array": pack(list(fields.values())),
        "an integer key": pack(dict([*fields.items(), (7, 7)])),
        "keys as bytes": pack({name.encode(): value for name, value in fields.items()}),
        "an array that claims four billion items": b"\xdd\xff\xff\xff\xff",
        "arrays 5,000 deep": b"\x91" * 5000 + b"\xc0",
    }
    return (BadFrame(what, None, frame) for what, frame in frames.items())


def missing_fields(fields: Fields) -> Iterator[BadFrame]:
    """Messages that lack a field"""
    optional = {name for name, kind in kinds_of(fields).items() if kind.optional}
    for name in fields:
        if name not in optional:
            yield BadFrame(f"no {name}", name, pack({key: fields[key] for key in fields if key != name}))


def wrong_types(fields: Fields) -> Iterator[BadFrame]:
    """Fields of the wrong type"""
    for name, value in fields.items():
        for what, other in {"nil": None, **_lookalikes(value)}.items():
            yield BadFrame(f"{name} as {what}", name, pack({**fields, name: other}))


def out_of_range(fields: Fields) -> Iterator[BadFrame]:
    """Values out of range, such as NaN,"""
    for name, kind in kinds_of(fields).items():
        for value in kind.outside:
            shown = f"of length {len(value)}" if isinstance(value, str | bytes) and len(value) > 12 else ascii(value)
            yield BadFrame(f"{name} {shown}", name, pack({**fields, name: value}))
        if name in ("name", "reason"):
            yield BadFrame(f"{name} not in UTF-8", None, pack({**fields, name: "@@@"}).replace(b"@@@", b"\xed\xa0\x80"))


def foreign_types(fields: Fields) -> Iterator[BadFrame]:
    """Messages of a type that the receiver is never sent"""
    for type in "gossip", fields["type"].upper(), "end" if fields["type"] in FROM_USER else "bye":
        yield BadFrame(f"type {type}", "type", pack({**fields, "type": type}))


def too_large(fields: Fields) -> Iterator[BadFrame]:
    """Messages one byte over the limit"""
    yield BadFrame("one byte too long", None, padded(fields, MAX_MESSAGE + 1))


def _lookalikes(value: object) -> dict[str, object]:
    """What a careless decoder would take for the value."""
    if isinstance(value, bool):
        return {"an integer": int(value)}
    if isinstance(value, int):
        return {"a float": float(value), "a boolean": bool(value)}
    if isinstance(value, bytes):
        return {"text": "A" * len(value)}
    return {"bytes": value.encode()} if isinstance(value, str) else {"text": str(value), "a boolean": True}


CORRUPTIONS: dict[str, Corruption] = {
    corrupt.__name__.replace("_", "-"): corrupt
    for corrupt in (not_a_map, missing_fields, wrong_types, out_of_range, foreign_types, too_large)
}
