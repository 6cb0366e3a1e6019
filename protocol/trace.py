"""`--trace`: every message that a node sends or receives, decoded, as JSON Lines. No message holds a secret key."""

import json
import time
from contextlib import suppress
from math import isfinite
from pathlib import Path
from typing import Literal

import msgspec

from protocol import posix


class Trace:
    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = path.open("a", encoding="ascii", buffering=1)
        # A new trace is empty, so only this lock keeps a user from taking the same file for its receipts.
        with suppress(OSError):
            posix.lock(self._file, shared=True)

    def write(self, direction: Literal["in", "out"], peer: str, frame: bytes) -> None:
        line = {"time": time.time(), "direction": direction, "peer": peer, "message": _decoded(frame)}
        self._file.write(json.dumps(line) + "\n")

    def close(self) -> None:
        self._file.close()


def _decoded(frame: bytes) -> object:
    try:
        message = msgspec.msgpack.decode(frame)
        plain = _plain(message)
        if isinstance(plain, dict) and message.get("type") == "signed" and isinstance(message.get("body"), bytes):
            plain["body"] = _plain(msgspec.msgpack.decode(message["body"]))
        return plain
    except msgspec.DecodeError, ValueError, TypeError, RecursionError:
        return {"malformed": frame.hex()}


def _plain(value: object) -> object:
    """The value in JSON's types, with bytes in hexadecimal."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, bytes):
        return value.hex()
    if value is None or isinstance(value, int | str) or (isinstance(value, float) and isfinite(value)):
        return value
    return repr(value)
