"""Reads a frame as sections 2, 3 and 10 of the specification describe it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from math import inf, nan, nextafter
from typing import Any

import msgpack

Fields = dict[str, Any]
Stamp = tuple[str, int, int]

MAX_MESSAGE = 16_384
MAX_COUNT = 2**53 - 1
MAX_QUOTES = 128
MAX_OPEN_BOOK = 200  # users
MAX_OPEN_REPORT = 2048  # bytes
REMEMBERED_PRICES = 16  # rounds


class Malformed(ValueError):
    def __init__(self, text: str, field: str | None = None, code: str = "malformed") -> None:
        super().__init__(text)
        self.field = field
        self.code = code


@dataclass(frozen=True)
class Kind:
    """What a field may hold. `outside` are values of the right type that it may not."""

    what: str
    types: tuple[type, ...]
    fits: Callable[[Any], object]
    outside: tuple[object, ...] = ()
    optional: bool = False


def _count(least: int = 0) -> Kind:
    outside = least - 1, MAX_COUNT + 1, 2**63 + 1
    return Kind(f"a count from {least}", (int,), lambda n: least <= n <= MAX_COUNT, outside)


def _real(low: float, high: float, *outside: float, zero: bool = False) -> Kind:
    what = f"{'0, or ' if zero else ''}a real from {low:g} to {high:g}"
    # A number next to 0 is left out, since a processor may be set to take it for 0.
    outside = nan, inf, -1.0, *outside, nextafter(high, inf), nextafter(low, 0) if low >= 1e-30 else -1e-300
    return Kind(what, (float, int), lambda x: low <= x <= high or (zero and x == 0), outside)


def _text(what: str, pattern: str, *outside: str) -> Kind:
    return Kind(what, (str,), re.compile(pattern, re.DOTALL).fullmatch, outside)


def _bytes(size: int) -> Kind:
    outside = bytes(size - 1), bytes(size + 1), b"", bytes(size + 256)
    return Kind(f"{size} bytes", (bytes,), lambda found: len(found) == size, outside)


def _word(*words: str) -> Kind:
    return Kind(f"one of {', '.join(words)}", (str,), words.__contains__, ("other", words[0].upper(), f"{words[0]}s"))


FLAG = Kind("true or false", (bool,), lambda _: True)
BYTES = Kind("bytes", (bytes,), lambda _: True)
AMOUNT = _real(0, 1e100, 1e101)
SECONDS = _real(5e-324, 86_400, 0.0, 86_401.0)
GAIN = _real(1e-30, 1e30, 1e-31, 1e31, zero=True)
REASON = _text("up to 1,000 code points", ".{0,1000}", "x" * 1001)
NAME = _text(
    "1 to 128 code points, and no control character",
    "[^\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]{1,128}",
    *("", "x" * 129, "line\n", "a\x00b", "a\x85b", "a\u202eb", "a\u2066b", "e\u0301" * 64 + "e", "x" * 257),
)
STAMP = {
    "run": _text(
        "32 lower-case hexadecimal digits", "[0-9a-f]{32}", "0" * 31, "F" * 32, "0" * 33, "0" * 32 + "\n", "٣" * 32
    ),
    "restart": _count(),
    "round": _count(),
}
TERMS = {
    "budget": _real(1e-30, 1e30, 0.0, 1e31),
    "policy": _word("optimal", "clearing", "fixed", "multiple", "rule"),
    "policy_value": _real(0, 1e30, 1e31),
    "reprice_every": _count(1),
}
SIGNED = {"body": BYTES, "signature": _bytes(64)}

FROM_USER: dict[str, dict[str, Kind]] = {
    "hello": {"name": NAME},
    "report": {**STAMP, "name": NAME, "a": GAIN, "b": GAIN, "salt": _bytes(16)},
    "pass": STAMP,
    "verdict": {
        **STAMP,
        "accepted": FLAG,
        "rule": replace(_text("up to 32 of a-z, 0-9 and -", "[a-z0-9-]{0,32}", "No!", "x" * 33, "no\n"), optional=True),
        "reason": replace(REASON, optional=True),
    },
    "recall": STAMP,
    "ping": STAMP,
    "bye": STAMP,
}
FROM_RELAY: dict[str, dict[str, Kind]] = {
    "welcome": {**STAMP, "ping": SECONDS},
    "open": {**STAMP, **TERMS, "deadline": SECONDS},
    "price": {
        **STAMP,
        **TERMS,
        "held": FLAG,
        "price": AMOUNT,
        "clearing_price": AMOUNT,
        "k": _real(0, 1, 1.5),
        "allocated": AMOUNT,
        "size": _count(),
        "commitment": _bytes(32),
        "previous_seal": replace(_bytes(32), optional=True),
    },
    "grant": {
        **STAMP,
        "grant": AMOUNT,
        "payment": AMOUNT,
        "index": _count(),
        "proof": Kind("up to 1,024 bytes", (bytes,), lambda proof: len(proof) <= 1024, (bytes(1056), bytes(1025))),
    },
    "settle": {
        **STAMP,
        "verdict": _word("accepted", "rejected", "silent", "absent", "unknown"),
        **dict.fromkeys(["price", "k", "grant", "payment"], AMOUNT),
    },
    "pong": STAMP,
    "end": STAMP,
    "error": {"code": _text("up to 32 code points", ".{0,32}", "x" * 33), "reason": REASON},
}
FROM_FEED: dict[str, dict[str, Kind]] = {
    "price": FROM_RELAY["price"],
    "end": STAMP,
    "totals": {
        **STAMP,
        **dict.fromkeys(["budget", "price", "k", "sold", "revenue", "seconds"], AMOUNT),
        **dict.fromkeys(["present", "reported", "accepted"], _count()),
    },
}


def _optional(**kinds: Kind) -> dict[str, Kind]:
    return {name: replace(kind, optional=True) for name, kind in kinds.items()}


def _are_extensions(names: list[object]) -> bool:
    return len(names) <= 16 and all(isinstance(name, str) and len(name) <= 32 for name in names)


def _are_entries(entries: list[object]) -> bool:
    kinds = {"report": BYTES, "signature": replace(BYTES, optional=True), "grant": AMOUNT, "payment": AMOUNT}
    return all(isinstance(entry, dict) and _checked(entry, kinds) for entry in entries)


def _are_amounts(values: list[Any]) -> bool:
    return len(values) <= MAX_QUOTES and all(type(value) in AMOUNT.types and AMOUNT.fits(value) for value in values)


def _are_quotes(quotes: list[Any]) -> bool:
    are_pairs = all(isinstance(quote, list) and len(quote) == 2 and _are_amounts(quote) for quote in quotes)
    return are_pairs and 1 <= len(quotes) <= MAX_QUOTES and all(k <= 1 for _, k in quotes)


# What docs/extensions.md adds. It is kept apart, because to a node without the extensions these are unknown fields.
EXTENSIONS = Kind("up to 16 names of up to 32 code points", (list,), _are_extensions, (["x"] * 17, ["x" * 33], [7]))
MORE_TERMS = _optional(
    scheme=NAME,
    price_rule=NAME,
    open_book=FLAG,
    radio=FLAG,
    utility=NAME,
    relaying=NAME,
    cost=_real(0, 1e30),
    negotiate=FLAG,
)
MORE_FIELDS: dict[str, dict[str, Kind]] = {
    "hello": _optional(extensions=EXTENSIONS, scheme=NAME, utility=NAME, relaying=NAME),
    "welcome": _optional(extensions=EXTENSIONS),
    "open": MORE_TERMS,
    "price": MORE_TERMS,
    "report": _optional(
        secret_hash=_bytes(32), last_round=_count(), last_price=_bytes(32), d=GAIN, weight=_real(1e-9, 1e9)
    ),
    "verdict": _optional(secret=_bytes(16)),
}
BOOK = {**STAMP, "first": _count(), "entries": Kind("an array of entries", (list,), _are_entries)}
ENTRY = {
    **STAMP,
    "name": NAME,
    **dict.fromkeys(["a", "b", "ideal", "grant", "payment"], AMOUNT),
    "verdict": _word("accepted", "rejected", "silent"),
    **_optional(rule=REASON, reason=REASON),
}
BID = {**STAMP, "name": NAME, "salt": _bytes(16), **_optional(secret_hash=_bytes(32))}
QUOTE = {**STAMP, "step": _count(), "quotes": Kind("1 to 128 pairs of a price and a k", (list,), _are_quotes)}
DEMAND = {**STAMP, "step": _count(), "powers": Kind("up to 128 amounts", (list,), _are_amounts)}
SENDERS = {
    "user": FROM_USER | {"bid": BID, "demand": DEMAND},
    "relay": FROM_RELAY | {"book": BOOK, "quote": QUOTE},
    "feed": FROM_FEED | {"entry": ENTRY},
}


@dataclass(frozen=True)
class Message:
    """A well-formed message. One that came inside SIGNED has a `signature`, and a `body` that is not its `frame`."""

    fields: Fields
    frame: bytes
    body: bytes
    signature: bytes | None = None

    def __getitem__(self, field: str) -> Any:
        return self.fields[field]

    @property
    def type(self) -> str:
        return str(self.fields["type"])

    @property
    def stamp(self) -> Stamp | None:
        return (self["run"], self["restart"], self["round"]) if "run" in self.fields else None

    def lists(self, extension: str) -> bool:
        """Whether a HELLO or WELCOME lists an extension."""
        return extension in self.fields.get("extensions", ())


def message(type: str, stamp: Stamp | None = None, **fields: object) -> Fields:
    """The fields of a message to send. Nothing is checked, since cases send wrong ones on purpose."""
    return {"version": 1, "type": type, **dict(zip(STAMP, stamp or (), strict=False)), **fields}


def read(frame: bytes, sender: str, keys: bool) -> Message:
    """The message in a frame from a `user`, a `relay` or its `feed`, without its unknown fields."""
    allowed = SENDERS[sender]
    fields = _known_fields(frame, allowed | {"signed": SIGNED} if keys else allowed)
    if fields["type"] != "signed":
        return Message(fields, frame, frame)
    signable = {type: kinds for type, kinds in allowed.items() if type in ("report", "bid", "price")}
    inner = _known_fields(fields["body"], signable)
    return Message(inner, frame, fields["body"], fields["signature"])


def kinds_of(fields: Fields) -> dict[str, Kind]:
    """What each field of a user's or a relay's message may hold, with those of extensions that it has."""
    more = {name: kind for name, kind in MORE_FIELDS.get(fields["type"], {}).items() if name in fields}
    return (SENDERS["user"] | SENDERS["relay"])[fields["type"]] | more


def describe(frame: bytes) -> str:
    """A frame on one line, for people, whatever it holds."""
    try:
        fields = unpack(frame)
    except Malformed:
        return f"{len(frame)} bytes: {frame[:60].hex()}{'…' * (len(frame) > 60)}"
    type = fields.pop("type", "?")
    if type == "signed" and isinstance(fields.get("body"), bytes):
        return f"SIGNED {describe(fields['body'])}"
    shown = [f"{name}={_short(value)}" for name, value in fields.items() if (name, repr(value)) != ("version", "1")]
    return " ".join([type.upper()[:20] if isinstance(type, str) else f"type={_short(type)}", *shown])[:800]


def _short(value: object) -> str:
    if isinstance(value, bytes):
        return f"<{len(value)} bytes {value[:4].hex()}…>" if value else "<0 bytes>"
    if isinstance(value, list):
        items = ["[…]" if isinstance(item, list) else _short(item) for item in value[:6]]
        return f"[{', '.join(items + ['…'] * (len(value) > 6))}]"
    if isinstance(value, dict):
        return "{…}"
    if isinstance(value, str) and STAMP["run"].fits(value):
        return f"{value[:8]}…"
    text = repr(value)
    return text if len(text) <= 160 else f"{text[:120]}…{text[-40:]}"


def _map(pairs: list[tuple[object, object]]) -> object:
    """A map with string keys as a dict; any other, which only an unknown field may hold, as it came."""
    names = [name for name, _ in pairs if isinstance(name, str)]
    if len(set(names)) < len(names):
        raise Malformed("a key stands twice in a map")
    return dict(pairs) if len(names) == len(pairs) else pairs


def unpack(frame: bytes) -> Fields:
    """The map in a frame, with all its fields, and none of them checked."""
    try:
        fields = msgpack.unpackb(frame, strict_map_key=False, object_pairs_hook=lambda pairs: _map(list(pairs)))
    except Malformed:
        raise
    except ValueError, OverflowError, msgpack.UnpackException:
        raise Malformed("it is not one MessagePack value with its text in UTF-8") from None
    if not isinstance(fields, dict):
        raise Malformed("it is not a map with string keys")
    return fields


def _known_fields(frame: bytes, allowed: dict[str, dict[str, Kind]]) -> Fields:
    if len(frame) > MAX_MESSAGE:
        raise Malformed(f"it has {len(frame)} bytes, and the limit is {MAX_MESSAGE}", code="too-large")
    found = unpack(frame)
    if type(found.get("version")) is int and found["version"] != 1:
        raise Malformed(f"`version` is {found['version']}", "version", code="version")
    fields = _checked(found, _header(*allowed))
    return fields | _checked(found, allowed[fields["type"]]) | _checked(found, MORE_FIELDS.get(fields["type"], {}))


@cache
def _header(*types: str) -> dict[str, Kind]:
    return {"version": _count(1), "type": _word(*types)}


def _checked(found: Fields, kinds: dict[str, Kind]) -> Fields:
    fields = {}
    for name, kind in kinds.items():
        if name in found:
            value = found[name]
            if type(value) not in kind.types or not kind.fits(value):
                raise Malformed(f"`{name}` is {_short(value)}, not {kind.what}", name)
            fields[name] = float(value) if float in kind.types else value
        elif not kind.optional:
            raise Malformed(f"`{name}` is missing", name)
    return fields
