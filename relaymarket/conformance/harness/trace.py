"""The file of --trace: a line of JSON for each message that the kit sends or receives."""

import json
from math import isfinite
from threading import Lock
from time import time
from typing import TextIO

from relaymarket.conformance.spec.messages import Malformed, unpack

DEEPEST = 40  # levels of nesting that are written out


class Trace:
    def __init__(self, file: TextIO) -> None:
        self._file = file
        self._lock = Lock()

    def write(self, frame: bytes, direction: str, peer: str, case: str, keys: bool) -> None:
        row = {"time": time(), "direction": direction, "peer": peer, "message": _decoded(frame)}
        line = json.dumps(row | {"case": case, "keys": keys})
        with self._lock:
            print(line, file=self._file, flush=True)


def _decoded(frame: bytes) -> object:
    try:
        fields = unpack(frame)
    except Malformed as fault:
        return {"malformed": str(fault), "length": len(frame), "start": frame[:256].hex()}
    if fields.get("type") == "signed" and isinstance(fields.get("body"), bytes):
        fields["body"] = _decoded(fields["body"])
    return _as_json(fields, DEEPEST)


def _as_json(value: object, levels: int) -> object:
    """Bytes become hexadecimal text, and whatever else JSON lacks becomes its Python spelling."""
    if isinstance(value, dict | list | tuple) and not levels:
        return "…"
    if isinstance(value, dict):
        return {name: _as_json(item, levels - 1) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item, levels - 1) for item in value]
    if isinstance(value, bytes):
        return value.hex()
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and isfinite(value)):
        return value
    return repr(value)
